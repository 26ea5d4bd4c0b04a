"""Chance inliers: wrong matches that agree with a model by luck."""

import numpy as np

from robust_perception.compiled import kernel

NEAR_MISS = 3.0
"""A row up to this many bounds from a model is a near miss."""


@kernel
def count_within(residuals: np.ndarray, bound: float) -> int:
    count = 0
    for i in range(len(residuals)):
        count += residuals[i] <= bound
    return count


def near_miss_chance(residuals: np.ndarray, bound: float, dims: int, least_reach: float = 0.0) -> float:
    """The share of the rows that would agree, were wrong ones as dense within the bound as just beyond it."""
    reach = max(NEAR_MISS * bound, least_reach)
    missed, inner = np.count_nonzero((residuals > bound) & (residuals <= reach)), (bound / reach) ** dims
    return float(missed / len(residuals) * inner / (1 - inner))


def chance_inlier_count(inliers: np.ndarray, chance: float) -> int:
    """How many inliers a model may have gathered from the wrong matches, had it a free direction to try."""
    count = int(np.count_nonzero(inliers))
    rejected = len(inliers) - count
    expected = chance * rejected
    return int(min(2 + expected + 4 * np.sqrt(expected), rejected, count / 4))


def least_hold(effects: np.ndarray, by_chance: int) -> tuple[float, np.ndarray]:
    """The RMS effect of the unit direction that has least, and that direction. Effects are (n, d, p).

    The rows that most nearly hold a direction alone are left out first, `by_chance` of them.
    """
    size = effects.shape[2]
    while True:
        stacked = np.vstack([np.zeros((size, size)), effects.reshape(-1, size)])  # Never wider than tall.
        left, values, right = np.linalg.svd(stacked, full_matrices=False)
        if by_chance <= 0:
            return float(values[-1] / np.sqrt(max(1, len(effects)))), right[-1]
        shares = np.sum(left[size:].reshape(len(effects), -1) ** 2, axis=1)
        batch = 1 + by_chance // 8
        effects, by_chance = effects[np.argsort(shares)[:-batch]], by_chance - batch
