"""Groups of matches that agree pair by pair, found in memory linear in the matches.

A rigid motion keeps the distance between two points. A levelled one keeps their horizontal
distance and their height difference. True matches therefore form a clique, and one is grown
greedily around each seed match.
"""

from typing import Any

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel
from robust_perception.deadline import Deadline
from robust_perception.kernels import lanes
from robust_perception.problems.point_matches import PointMatches

# With 1 % of the matches true, this many seeds miss them all once in 20,000 runs.
_SEEDS = 1000
# A seed's neighbours are sampled down to this many, which keeps their share of true matches.
_NEIGHBOURS = 256
_SEEDS_PER_CHUNK = 125
# The members of a clique this large are no seeds: they would only grow it again, at the greatest cost.
_SETTLED = 48
_SAMPLED_PAIRS = 50_000
_WORD = 64
# In scales. Its square still fits a float32.
_FARTHEST = 1e18


class ConsistencyGraph:
    """Two matches are joined if their lengths differ by at most a tolerance."""

    def __init__(self, matches: PointMatches) -> None:
        self._levelled = matches.levelled
        # Shuffled, so that the first seeds and the first neighbours are both fair samples.
        self._order = np.random.default_rng(0).permutation(matches.size)
        self._unit = matches.scale or 1.0
        centred = (matches.rows[self._order] - np.median(matches.rows, axis=0)) / self._unit
        self._columns = np.zeros((6, matches.size + -matches.size % _WORD), np.float32)
        self._columns[:, : matches.size] = np.clip(centred.T, -_FARTHEST, _FARTHEST)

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
                _grow_cliques(
                    self._columns, len(self._order), self._levelled, tolerance, start, stop, members, sizes
                )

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


@inlined
def _agreeing(columns: np.ndarray, seed: int, word: int, levelled: bool, tolerance: float) -> int:
    """A bit for each of 64 matches, set where its mismatch is within the tolerance."""
    bits, rise = 0, np.float32(not levelled)
    for lane in range(0, _WORD, lanes.WIDTH):
        first = word * _WORD + lane
        flat1, dz1 = _apart_from(columns, 0, seed, first)
        flat2, dz2 = _apart_from(columns, 3, seed, first)
        gap, step = lanes.root(flat1 + rise * dz1 * dz1) - lanes.root(flat2 + rise * dz2 * dz2), dz1 - dz2
        gap, step = gap * gap, step * step * (1 - rise)
        bits |= (~lanes.bits(tolerance * tolerance < lanes.where(gap < step, step, gap)) & 255) << lane
    return bits


@inlined
def _apart_from(columns: np.ndarray, x: int, seed: int, first: int) -> tuple[Any, Any]:
    """The squared horizontal distances and the height differences, on one side of the matches."""
    dx = lanes.load(columns, (x, first)) - columns[x, seed]
    dy = lanes.load(columns, (x + 1, first)) - columns[x + 1, seed]
    return dx * dx + dy * dy, lanes.load(columns, (x + 2, first)) - columns[x + 2, seed]


@inlined
def _lowest(count: int) -> int:
    """A word with so many bits set."""
    return -1 if count >= _WORD else (1 << max(count, 0)) - 1


@kernel
def _grow_cliques(
    columns: np.ndarray,
    count: int,
    levelled: bool,
    tolerance: float,
    start: int,
    stop: int,
    members: np.ndarray,
    sizes: np.ndarray,
) -> None:
    words, neighbours = columns.shape[1] // _WORD, np.empty(_NEIGHBOURS, np.int64)
    local = np.zeros((6, _NEIGHBOURS), np.float32)
    joined = np.zeros((_NEIGHBOURS, _NEIGHBOURS // _WORD), np.int64)
    settled = np.zeros(count, np.bool_)
    for seed in range(start, stop):
        if settled[seed]:
            continue
        found = 0
        for step in range(words + 1):  # From the seed on, and round to it again.
            word = (seed // _WORD + step) % words
            bits = _agreeing(columns, seed, word, levelled, tolerance) & _lowest(count - word * _WORD)
            bits &= (
                ~_lowest(seed % _WORD + 1) if step == 0 else _lowest(seed % _WORD if step == words else _WORD)
            )
            while bits and found < _NEIGHBOURS:
                neighbours[found], bits = word * _WORD + lanes.first_bit(bits), bits & (bits - 1)
                for axis in range(6):
                    local[axis, found] = columns[axis, neighbours[found]]
                found += 1
            if found == _NEIGHBOURS:
                break
        for a in range(found):
            for word in range((found + _WORD - 1) // _WORD):
                joined[a, word] = _agreeing(local, a, word, levelled, tolerance)
        clique = _greedy_clique(joined, found)
        members[seed, 0], sizes[seed] = seed, len(clique) + 1
        for a in range(len(clique)):
            members[seed, a + 1] = neighbours[clique[a]]
            settled[neighbours[clique[a]]] |= len(clique) >= _SETTLED


@kernel
def _greedy_clique(joined: np.ndarray, count: int) -> np.ndarray:
    """Take the best-connected candidate, drop those not joined to it, and repeat. Sets are rows of bits."""
    candidates, clique, size = np.empty(_NEIGHBOURS // _WORD, np.int64), np.empty(count, np.int64), 0
    for word in range(len(candidates)):
        candidates[word] = _lowest(count - word * _WORD)
    while True:
        best, most = -1, -1
        for word in range(len(candidates)):
            bits = candidates[word]
            while bits:
                a, bits, degree = word * _WORD + lanes.first_bit(bits), bits & (bits - 1), 0
                for other in range(_NEIGHBOURS // _WORD):
                    degree += lanes.count_bits(joined[a, other] & candidates[other])
                best, most = a if degree > most else best, max(most, degree)
        if best < 0:
            return clique[:size]
        clique[size], size = best, size + 1
        for word in range(len(candidates)):
            candidates[word] &= joined[best, word]
        candidates[best // _WORD] &= ~(1 << best % _WORD)
