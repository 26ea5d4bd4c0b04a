"""The last step of the minimally tuned estimators: estimate the noise and readmit what it explains."""

import numpy as np
from scipy.special import chdtri, fdtri

from robust_perception.estimators.significance import absorbed_by, negative_log_nfas, scattered_chance
from robust_perception.estimators.task import Consensus, Task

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
    ordered = np.sort(residuals)
    inliers, _ = _likeliest_core(task, ordered[ordered <= high], problem.size, problem.scale)
    while not has_edge(ordered, inliers[-1]):
        core, score = _likeliest_core(task, inliers, len(inliers), np.sqrt(np.mean(inliers**2)))
        if score < 0 or len(core) == len(inliers):
            break
        inliers = core
    dims = problem.residual_dims
    spare = len(inliers) * dims - problem.parameter_count
    tail = np.sqrt(_tail_quantile(dims, spare) * (inliers**2).sum() / spare)
    return float(min(max(inliers[-1], tail, low), high))


def has_edge(residuals: np.ndarray, bound: float) -> bool:
    """Whether the residuals within the bound are a cluster, and not the middle of a broad scatter."""
    return bool(np.count_nonzero(residuals <= 2 * bound) <= _EDGELESS * np.count_nonzero(residuals <= bound))


def _tail_quantile(dims: int, spare: int) -> float:
    """Of a squared residual over the variance. Few rows may agree too well by luck, so theirs is Fisher's."""
    if spare >= _MANY_SPARE:
        return chdtri(dims, _INLIERS_LOST)
    return dims * fdtri(dims, max(spare, _FEWEST_SPARE), 1 - _INLIERS_LOST)


def _likeliest_core(task: Task, ordered: np.ndarray, total: int, scale: float) -> tuple[np.ndarray, float]:
    """The smallest residuals that are least likely to be scatter at this scale, and their significance."""
    chances = scattered_chance(task.problem, np.maximum(ordered, task.noise_range[0]), scale)
    scores = negative_log_nfas(int(total), absorbed_by(task.problem), np.arange(1, len(ordered) + 1), chances)
    last = task.fewest - 1 + scores[task.fewest - 1 :].argmax()
    return ordered[: last + 1], float(scores[last])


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
