"""The last step of the minimally tuned estimators: estimate the noise and readmit what it explains."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri, fdtri

from robust_perception.compiled import kernel
from robust_perception.estimators.significance import absorbed_by, gaussian_chance, log_models, log_ratio
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.chance_inliers import count_within

_INLIERS_LOST = 1e-3
# Degrees of freedom. With fewer, a tail would reach the wrong measurements. With more, the noise is known.
_FEWEST_SPARE, _MANY_SPARE = 5, 100
# A cluster has no edge if doubling its bound multiplies its size by more than this.
_EDGELESS = 1.25
_MAX_STEPS = 20


def estimate_bound(task: Task, residuals: np.ndarray) -> float:
    """The cut that makes inliers plus outliers most likely, widened to hold the inliers' Gaussian tail.

    Real wrong matches are often near misses, which form a broad cluster with no edge. Such a
    cluster is cut again, as outliers, for as long as it has a core that is tighter than a Gaussian's.
    """
    problem, (low, high) = task.problem, task.noise_range
    if low == high or np.count_nonzero(residuals <= high) < task.fewest:
        return high
    dims, ordered = problem.residual_dims, np.sort(residuals)
    scatter = int(problem.size), absorbed_by(problem), float(dims), float(problem.scale)
    count, largest, squares = _cluster(ordered, int(task.fewest), float(low), float(high), *scatter)
    spare = count * dims - problem.parameter_count
    tail = np.sqrt(_tail_quantile(dims, min(spare, _MANY_SPARE)) * squares / spare)
    return float(min(max(largest, tail, low), high))


@kernel
def _cluster(
    ordered: np.ndarray,
    fewest: int,
    low: float,
    high: float,
    total: int,
    absorbed: float,
    dims: float,
    scale: float,
) -> tuple[int, float, float]:
    """The smallest residuals that are least likely to be scatter: their count, largest and sum of squares."""
    count, squares, again = len(ordered), 0.0, False
    while True:
        core, best = fewest, -1.0
        for size in range(fewest, count + 1):
            if ordered[size - 1] <= high:
                chance = gaussian_chance(dims, max(ordered[size - 1], low) / scale)
                ratio = log_ratio(total, absorbed, size, chance)
                if ratio > best:
                    core, best = size, ratio
        if again and (best < log_models(total, absorbed) or core == count):
            break
        count, squares = core, 0.0
        for i in range(count):
            squares += ordered[i] ** 2
        if has_edge(ordered, ordered[count - 1]):
            break
        again, total, scale = True, count, np.sqrt(squares / count)
    return count, ordered[count - 1], squares


@kernel
def has_edge(residuals: np.ndarray, bound: float) -> bool:
    """Whether the residuals within the bound are a cluster, and not the middle of a broad scatter."""
    return count_within(residuals, 2 * bound) <= _EDGELESS * count_within(residuals, bound)


@lru_cache(maxsize=1024)
def _tail_quantile(dims: int, spare: int) -> float:
    """Of a squared residual over the variance. Few rows may agree too well by luck, so theirs is Fisher's."""
    if spare >= _MANY_SPARE:
        return chdtri(dims, _INLIERS_LOST)
    return dims * fdtri(dims, max(spare, _FEWEST_SPARE), 1 - _INLIERS_LOST)


def settle(task: Task, model: np.ndarray) -> Consensus:
    """Alternate between the bound and least squares on its inliers, until they stop changing."""
    fitted = np.zeros(task.problem.size, bool)
    for _ in range(_MAX_STEPS):
        bound = estimate_bound(task, residuals := task.residuals(model))
        consensus = Consensus(model, inliers := (residuals <= bound) | task.known, bound)
        if np.count_nonzero(inliers) < task.fewest or not np.count_nonzero(inliers != fitted):
            break
        fitted = inliers
        model = task.refine(model, fitted)
    return consensus
