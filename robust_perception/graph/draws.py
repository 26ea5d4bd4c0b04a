"""Uncertainty as draws: each adds simulated noise to the edges, and holds the poses' errors that follow.

Any pair of poses then has a covariance for the price of a few sums, however far apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph import blocks

DRAWS = 48

# target = left @ right.T, a sum over the draws
sum_over_draws = blocks.row_products(DRAWS)


@kernel
def write_noise(seed: int, noise: np.ndarray, k: int) -> None:
    """An edge's unit noise, as signs from a hash of its seed (SplitMix64), so that it need not be kept."""
    for axis in range(noise.shape[1]):
        bits = np.uint64(6 * seed + axis + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        for draw in range(noise.shape[2]):
            noise[np.uint64(k), axis, draw] = 1.0 if np.int64(bits << np.uint64(draw)) < 0 else -1.0


def simulated_noise(first: int, count: int, size: int) -> np.ndarray:
    """(count, size, DRAWS): that of the seeds from `first` on."""
    noise = np.empty((count, size, DRAWS))
    for k in range(count):
        write_noise(first + k, noise, k)
    return noise


@dataclass(frozen=True, eq=False)
class PoseDraws:
    """Each pose's (d, DRAWS) twists in its own frame. Poses are appended without a copy of the others."""

    solved: np.ndarray
    rows: np.ndarray
    """Where in `solved` each of its poses is."""

    appended: tuple[np.ndarray, ...] = ()

    def take(self, places: np.ndarray) -> np.ndarray:
        old = places < len(self.rows)
        taken = np.empty((len(places), *self.solved.shape[1:]))
        taken[old] = self.solved[self.rows[places[old]]]
        for k in np.flatnonzero(~old):
            taken[k] = self.appended[places[k] - len(self.rows)]
        return taken

    def extended(self, draws: np.ndarray) -> 'PoseDraws':
        return replace(self, appended=(*self.appended, *draws))
