"""Adaptive trimming without a threshold."""

from collections import deque
from functools import partial

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.estimators.trimming import DISCOUNT, Trimming, likeliest_trim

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


def adapt_mint(task: Task, discount: float = DISCOUNT) -> Consensus:
    """ADAPT-MinT: Antonante et al., Outlier-Robust Estimation, Algorithm 3.

    Departures (docs/methods.md has the reasons): the threshold only falls; a last step estimates
    the noise and readmits what was trimmed too eagerly; and trimming goes on past a convergence
    whose consensus could be chance or still holds outliers.
    """
    return likeliest_trim(task, partial(_trim, discount))


def _trim(discount: float, task: Task, model: np.ndarray, threshold: float) -> list[Consensus]:
    """The consensus at the start, at each convergence and halving of the threshold, and at the end."""
    trimming = Trimming(task, model, threshold, discount)
    first_separation = cluster_separation(trimming.residuals)
    separations: deque[float] = deque(maxlen=_WINDOW)
    candidates = [settle(task, model)]
    steady_steps, next_look = 0, task.noise_range[1]

    while trimming.step(floor=task.noise_range[0]):
        if trimming.threshold <= next_look:
            candidates.append(settle(task, trimming.model))
            next_look = trimming.threshold / 2

        separations.append(cluster_separation(trimming.residuals))
        steady = len(separations) == _WINDOW and np.std(separations, ddof=1) < _CONVERGED * first_separation
        steady_steps = steady_steps + 1 if steady else 0
        if steady_steps == _MIN_SAMPLES:
            candidates.append(found := settle(task, trimming.model))
            clean = trimming.threshold <= found.noise_bound < task.noise_range[1]
            if clean and significance(task, found) > SIGNIFICANT:
                break
            steady_steps = 0

    return [*candidates, settle(task, trimming.model)]
