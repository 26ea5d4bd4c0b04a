"""Adaptive trimming without a threshold."""

from collections import deque
from functools import partial

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task

_DISCOUNT = 0.99
_WINDOW = 3
_MIN_SAMPLES = 5
_CONVERGED = 1e-4
# First thresholds of the restarts, as shares of a wrong measurement's residual.
_RESTARTS = (1.0, 0.5, 0.25)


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
    whose consensus could be chance or still holds outliers. A problem that has a model without
    any measurement, as odometry gives, is also trimmed from there, and then from the best so far.
    """
    problem, score = task.problem, partial(significance, task)
    best = max(_trim(task, task.solve(np.ones(problem.size)), np.inf, discount), key=score)
    if problem.parameter_count == 0:
        prior = task.solve(np.zeros(problem.size))
        for share in _RESTARTS:
            best = max(best, *_trim(task, prior, share * problem.scale, discount), key=score)
        best = max(best, *_trim(task, best.model, task.noise_range[1], discount), key=score)
    return best


def _trim(task: Task, model: np.ndarray, threshold: float, discount: float) -> list[Consensus]:
    """The consensus at the start, at each convergence and halving of the threshold, and at the end."""
    residuals = task.residuals(model)
    first_separation = cluster_separation(residuals)
    separations: deque[float] = deque(maxlen=_WINDOW)
    candidates = [settle(task, model)]
    inliers, steady_steps, next_look = np.isfinite(residuals), 0, task.noise_range[1]

    while not task.deadline.passed:
        threshold = discount * min(threshold, residuals.max(initial=0.0, where=inliers & ~task.known))
        inliers = (residuals <= threshold) | task.known
        if threshold < task.noise_range[0] or np.count_nonzero(inliers) < task.fewest:
            break
        model = task.solve(inliers)
        residuals = task.residuals(model)

        if threshold <= next_look:
            candidates.append(settle(task, model))
            next_look = threshold / 2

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

    return [*candidates, settle(task, model)]
