"""Groups of matches that agree pair by pair, found in memory linear in the matches.

A rigid motion keeps the distance between two points. A levelled one keeps their horizontal
distance and their height difference. True matches therefore form a clique, and one is grown
greedily around each seed match.
"""

import numpy as np

from robust_perception.compiled import in_chunks, kernel
from robust_perception.deadline import Deadline
from robust_perception.problems.point_matches import PointMatches

# With 1 % of the matches true, this many seeds miss them all once in 20,000 runs.
_SEEDS = 1000
# A seed's neighbours are sampled down to this many, which keeps their share of true matches.
_NEIGHBOURS = 256
_SEEDS_PER_CHUNK = 125
# The members of a clique this large are no seeds: they would only grow it again, at the greatest cost.
_SETTLED = 48
_SAMPLED_PAIRS = 50_000


class ConsistencyGraph:
    """Two matches are joined if their lengths differ by at most a tolerance."""

    def __init__(self, matches: PointMatches) -> None:
        self._levelled = matches.levelled
        # Shuffled, so that the first seeds and the first neighbours are both fair samples.
        self._order = np.random.default_rng(0).permutation(matches.size)
        self._unit = matches.scale or 1.0
        centred = (matches.rows[self._order] - np.median(matches.rows, axis=0)) / self._unit
        self._columns = np.ascontiguousarray(centred.T, dtype=np.float32)

    def tolerance_at(self, share: float) -> float:
        """The tolerance that joins this share of all pairs."""
        count = len(self._order)
        mismatches = np.empty((min(count, _SAMPLED_PAIRS // count + 5), count), np.float32)
        for seed, row in enumerate(mismatches):
            _mismatches(self._columns, count, seed, self._levelled, row)
        mismatches = mismatches[~np.eye(*mismatches.shape, dtype=bool)]
        return float(np.quantile(mismatches, share)) * self._unit

    def groups(
        self, tolerance: float, limit: int, deadline: Deadline, seeds: int = _SEEDS
    ) -> list[np.ndarray]:
        """The rows of up to `limit` cliques, largest first, each mostly apart from those before it."""
        members = np.zeros((min(len(self._order), seeds), _NEIGHBOURS + 1), np.int64)
        sizes = np.zeros(len(members), np.int64)
        tolerance = tolerance / self._unit

        def grow(start: int, stop: int) -> None:
            if start == 0 or not deadline.passed:
                _grow_cliques(self._columns, self._levelled, tolerance, start, stop, members, sizes)

        in_chunks(grow, len(members), _SEEDS_PER_CHUNK)
        chosen = _apart(members, sizes, np.argsort(-sizes, kind='stable'), len(self._order))
        return [self._order[members[seed, : sizes[seed]]] for seed in chosen[:limit]]


@kernel
def _apart(members: np.ndarray, sizes: np.ndarray, seeds: np.ndarray, count: int) -> np.ndarray:
    """The seeds whose cliques lie mostly outside those of the seeds before them."""
    taken, fresh = np.zeros(count, np.bool_), np.zeros(len(seeds), np.bool_)
    for rank, seed in enumerate(seeds):
        shared = 0
        for member in members[seed, : sizes[seed]]:
            shared += int(taken[member])
            taken[member] = True
        fresh[rank] = sizes[seed] >= 2 and 2 * shared < sizes[seed]
    return seeds[fresh]


@kernel
def _mismatches(columns: np.ndarray, count: int, seed: int, levelled: bool, out: np.ndarray) -> None:
    """How far each of the first `count` matches is from agreeing with the seed."""
    x1, y1, z1, x2, y2, z2 = columns[0], columns[1], columns[2], columns[3], columns[4], columns[5]
    sx1, sy1, sz1, sx2, sy2, sz2 = x1[seed], y1[seed], z1[seed], x2[seed], y2[seed], z2[seed]
    for i in range(count):
        dx1, dy1, dz1 = x1[i] - sx1, y1[i] - sy1, z1[i] - sz1
        dx2, dy2, dz2 = x2[i] - sx2, y2[i] - sy2, z2[i] - sz2
        flat1, flat2 = dx1 * dx1 + dy1 * dy1, dx2 * dx2 + dy2 * dy2
        if levelled:
            out[i] = max(abs(np.sqrt(flat1) - np.sqrt(flat2)), abs(dz1 - dz2))
        else:
            out[i] = abs(np.sqrt(flat1 + dz1 * dz1) - np.sqrt(flat2 + dz2 * dz2))


@kernel
def _grow_cliques(
    columns: np.ndarray,
    levelled: bool,
    tolerance: float,
    start: int,
    stop: int,
    members: np.ndarray,
    sizes: np.ndarray,
) -> None:
    count = columns.shape[1]
    mismatches = np.empty(count, np.float32)
    neighbours = np.empty(_NEIGHBOURS, np.int64)
    local = np.empty((6, _NEIGHBOURS), np.float32)
    joined = np.zeros((_NEIGHBOURS, _NEIGHBOURS), np.uint8)
    settled = np.zeros(count, np.bool_)
    for seed in range(start, stop):
        if settled[seed]:
            continue
        _mismatches(columns, count, seed, levelled, mismatches)
        found = 0
        for step in range(1, count):
            i = seed + step if seed + step < count else seed + step - count
            if mismatches[i] <= tolerance:
                neighbours[found] = i
                for axis in range(6):
                    local[axis, found] = columns[axis, i]
                found += 1
                if found == _NEIGHBOURS:
                    break
        for a in range(found):
            _mismatches(local, found, a, levelled, mismatches)
            for b in range(found):
                joined[a, b] = mismatches[b] <= tolerance
        clique = _greedy_clique(joined, found)
        members[seed, 0], sizes[seed] = seed, len(clique) + 1
        for a in range(len(clique)):
            members[seed, a + 1] = neighbours[clique[a]]
            settled[neighbours[clique[a]]] |= len(clique) >= _SETTLED


@kernel
def _greedy_clique(joined: np.ndarray, count: int) -> np.ndarray:
    """Take the best-connected candidate, drop those not joined to it, and repeat."""
    degrees = np.zeros(count, np.int32)
    for a in range(count):
        for b in range(count):
            degrees[b] += joined[a, b]
    candidates, clique = np.arange(count), np.empty(count, np.int64)
    left, size = count, 0
    while left:
        best = candidates[0]
        for a in candidates[:left]:
            if degrees[a] > degrees[best]:
                best = a
        clique[size] = best
        size += 1
        kept = 0
        for a in candidates[:left]:
            if a != best and joined[best, a]:
                candidates[kept] = a
                kept += 1
            else:
                for b in range(count):
                    degrees[b] -= joined[a, b]
        left = kept
    return clique[:size]
