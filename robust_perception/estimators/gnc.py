"""Graduated non-convexity for truncated least squares."""

import numpy as np

from robust_perception.estimators.task import Consensus, Task

_MU_FACTOR = 1.4
_MAX_STEPS = 200


def tls_weights(residuals: np.ndarray, noise_bound: float, mu: float) -> np.ndarray:
    ratio = noise_bound / np.maximum(residuals, 1e-100 * noise_bound)
    return np.minimum(np.maximum(ratio * np.sqrt(mu * (mu + 1)) - mu, 0.0), 1.0)


def gnc_tls(task: Task, noise_bound: float, start: np.ndarray | None = None) -> Consensus:
    """GNC-TLS: Antonante et al., Outlier-Robust Estimation, Algorithm 2.

    Departures: least squares is returned when it already fits everything, where the paper's first
    mu is negative, and the loop ends when too few measurements keep any weight. The first
    weights come from `start`, if given.
    """
    model = task.solve(np.ones(task.problem.size)) if start is None else start
    residuals = task.residuals(model)
    largest = residuals.max(initial=0.0, where=np.isfinite(residuals) & ~task.known)
    if largest <= noise_bound:
        return task.consensus(model, noise_bound)

    mu = noise_bound**2 / (2 * largest**2 - noise_bound**2)
    for _ in range(_MAX_STEPS):
        weights = np.maximum(tls_weights(residuals, noise_bound, mu), task.known)
        trusted = np.count_nonzero(weights)
        if trusted < task.fewest or task.deadline.passed:
            break
        model = task.solve(weights)
        if np.count_nonzero(weights == 1) == trusted:
            break
        residuals = task.residuals(model)
        mu *= _MU_FACTOR
    return task.consensus(model, noise_bound)
