"""Posterior samples: each adds simulated noise to the edges, and holds the poses' errors that follow.

Any pair of poses then has a covariance for the price of a few sums, however far apart.
"""

from dataclasses import dataclass, replace

import numpy as np
from numba import uint64

from robust_perception.compiled import in_chunks, inlined, kernel, threads
from robust_perception.graph.least_squares import Linearised
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.blocks import Index
from robust_perception.graph.linear.sharing import by_rows

SAMPLES = 48
_HALF = SAMPLES // 2
# Two threads take half each, if the factor is large enough to repay a copy and the copy is small. In bytes.
_LEAST_SHARED, _MOST_COPIED = 400_000, 32_000_000

# target = left @ right.T, a sum over the samples
sum_over_samples = blocks.row_products(SAMPLES)
_write_signs, _write_half = blocks.signs(SAMPLES), blocks.signs(_HALF)


@kernel
def _bits(seed: Index, axis: int) -> Index:
    """SplitMix64."""
    bits = uint64(6 * seed + axis + 1) * uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> uint64(27)) * uint64(0x94D049BB133111EB)
    return bits ^ bits >> uint64(31)


@inlined
def write_noise(seed: Index, noise: np.ndarray, k: int) -> None:
    """An edge's unit noise, as signs from a hash of its seed, so that it need not be kept."""
    for axis in range(noise.shape[1]):
        _write_signs(noise, k, axis, _bits(seed, axis), 1.0)


@kernel
def simulated_noise(first: int, count: int, size: int) -> np.ndarray:
    """(count, size, SAMPLES): that of the seeds from `first` on."""
    noise = np.empty((count, size, SAMPLES))
    for k in range(count):
        write_noise(first + k, noise, k)
    return noise


def pose_samples(
    count: int,
    ends: np.ndarray,
    seeds: np.ndarray,
    system: Linearised,
    sigmas: np.ndarray,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """(count, d, SAMPLES): the poses' errors, if the edges' whitened errors have these (m, d) deviations."""
    size = sigmas.shape[1]
    out = blocks.aligned_empty(count, size, SAMPLES) if out is None else out

    def solved(part: np.ndarray, first: int) -> np.ndarray:
        _pull_noise(ends, system.jacobians, seeds, sigmas, part, first)
        return system.factor.solve_in_place(part)

    if threads() == 1 or system.factor.nbytes < _LEAST_SHARED or out.nbytes > _MOST_COPIED:
        return solved(out, 0)
    # Each half has an array of its own. In one, each core would keep prefetching what the other writes.
    halves = in_chunks(
        lambda first, _: solved(blocks.aligned_empty(count, size, _HALF), first), SAMPLES, _HALF
    )
    by_rows(_join, count, 30 * size, halves, out)
    return out


def _join(halves: list[np.ndarray], out: np.ndarray, start: int, stop: int) -> None:
    np.concatenate([half[start:stop] for half in halves], axis=2, out=out[start:stop])


@kernel
def _pull_noise(
    ends: np.ndarray,
    jacobians: np.ndarray,
    seeds: np.ndarray,
    sigmas: np.ndarray,
    total: np.ndarray,
    first: int,
) -> None:
    """For the samples from `first` on. A pose's first edge overwrites, which saves a pass over them all."""
    count, size, width = total.shape
    noise, written, halves = np.empty((1, size, width)), np.zeros(count, np.bool_), width // _HALF
    for edge in range(len(ends)):
        for axis in range(size):
            bits = _bits(seeds[edge], axis) << uint64(first)
            for half in range(halves):
                _write_half(noise, 0, halves * axis + half, bits << uint64(_HALF * half), sigmas[edge, axis])
        for end in range(2):
            pose = ends[edge, end]
            if written[pose]:
                blocks.add_transposed(total, pose, jacobians, 2 * edge + end, noise, 0)
            else:
                blocks.multiply_transposed(total, pose, jacobians, 2 * edge + end, noise, 0)
            written[pose] = True
    for pose in range(count):
        if not written[pose]:
            total[pose].fill(0.0)


@dataclass(frozen=True, eq=False)
class PoseSamples:
    """Each pose's (d, SAMPLES) twists in its own frame. Poses are appended without a copy of the others."""

    solved: np.ndarray
    rows: np.ndarray
    """Where in `solved` each of its poses is."""

    appended: tuple[np.ndarray, ...] = ()

    def take(self, places: np.ndarray) -> np.ndarray:
        old = places < len(self.rows)
        if old.all():
            return self.solved.take(self.rows[places], axis=0).astype(float)
        taken = np.empty((len(places), *self.solved.shape[1:]))
        taken[old] = self.solved[self.rows[places[old]]]
        for k in np.flatnonzero(~old):
            taken[k] = self.appended[places[k] - len(self.rows)]
        return taken

    def extended(self, samples: np.ndarray) -> 'PoseSamples':
        return replace(self, appended=(*self.appended, *samples))
