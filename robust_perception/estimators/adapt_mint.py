"""Adaptive trimming without a threshold."""

from collections import deque

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task

_DISCOUNT = 0.99
_WINDOW = 3
_MIN_SAMPLES = 5
_CONVERGED = 1e-4


def cluster_separation(residuals: np.ndarray) -> float:
    """The distance between the centroids of the best split into low and high (Algorithm 5)."""
    ordered = np.sort(residuals[np.isfinite(residuals)])
    if len(ordered) < 2:
        return 0.0
    low_counts = np.arange(1, len(ordered))
    high_counts = len(ordered) - low_counts
    low_sums = np.cumsum(ordered)[:-1]
    distances = (ordered.sum() - low_sums) / high_counts - low_sums / low_counts
    # The least scatter within the clusters is the most scatter between them.
    return float(distances[np.argmax(low_counts * high_counts * distances**2)])


def adapt_mint(task: Task, discount: float = _DISCOUNT) -> Consensus:
    """ADAPT-MinT: Antonante et al., Outlier-Robust Estimation, Algorithm 3.

    Departures (docs/methods.md has the reasons): the threshold only falls; a last step estimates
    the noise and readmits what was trimmed too eagerly; and trimming goes on past a convergence
    whose consensus could be chance or still holds outliers.
    """
    model = task.solve(np.ones(task.problem.size))
    residuals = task.residuals(model)
    first_separation = cluster_separation(residuals)
    separations: deque[float] = deque(maxlen=_WINDOW)
    candidates = [settle(task, model)]
    inliers, threshold, steady_steps = np.isfinite(residuals), np.inf, 0

    while not task.deadline.passed:
        threshold = discount * min(threshold, residuals.max(initial=0.0, where=inliers & ~task.known))
        inliers = (residuals <= threshold) | task.known
        if threshold < task.noise_range[0] or np.count_nonzero(inliers) < task.fewest:
            break
        model = task.solve(inliers)
        residuals = task.residuals(model)

        separations.append(cluster_separation(residuals))
        steady = len(separations) == _WINDOW and np.std(separations, ddof=1) < _CONVERGED * first_separation
        steady_steps = steady_steps + 1 if steady else 0
        if steady_steps == _MIN_SAMPLES:
            candidates.append(found := settle(task, model))
            if (
                threshold <= found.noise_bound < task.noise_range[1]
                and significance(task, found) > SIGNIFICANT
            ):
                break
            steady_steps = 0

    candidates.append(settle(task, model))
    return max(candidates, key=lambda each: significance(task, each))
