"""Graduated non-convexity for truncated least squares and for the Geman-McClure cost."""

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.task import FAILED, Consensus, Task

_MU_FACTOR = 1.4
_MAX_STEPS = 200
# A bound below this share of the largest residual is lost in rounding.
_FINEST = 1e-15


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
    largest = _largest(task, residuals)
    if largest <= noise_bound:
        return task.consensus(model, noise_bound)

    mu = noise_bound**2 / (2 * largest**2 - noise_bound**2)
    for _ in range(_MAX_STEPS):
        weights = np.maximum(tls_weights(residuals, noise_bound, mu), task.known)
        trusted = np.count_nonzero(weights)
        if trusted < task.fewest or task.deadline.passed:
            break
        if (solved := task.solve(weights)) is FAILED:
            break
        model = solved
        if np.count_nonzero(weights == 1) == trusted:
            break
        residuals = task.residuals(model)
        mu *= _MU_FACTOR
    return task.consensus(model, noise_bound)


def gm_weights(residuals: np.ndarray, noise_bound: float, mu: float) -> np.ndarray:
    width = noise_bound * np.sqrt(mu)
    return (width / np.hypot(residuals, width)) ** 4


def gnc_gm(task: Task, noise_bound: float) -> Consensus:
    """GNC-GM: Yang et al., Graduated Non-Convexity for Robust Spatial Perception.

    Departure: no weight ever reaches 0 or 1, so it ends with least squares on what lies within the
    bound.
    """
    model = task.solve(np.ones(task.problem.size))
    residuals = task.residuals(model)
    largest = _largest(task, residuals)
    mu = 2 * (largest / max(noise_bound, _FINEST * largest)) ** 2 if largest > noise_bound else 0.0
    while mu >= 1 and not task.deadline.passed:
        weights = gm_weights(residuals, noise_bound, mu)
        if np.count_nonzero(np.maximum(weights, task.known)) < task.fewest:
            break
        if (solved := task.solve(weights)) is FAILED:
            break
        model, residuals, mu = solved, task.residuals(solved), mu / _MU_FACTOR
    return settle(task.with_bound(noise_bound), model)


def _largest(task: Task, residuals: np.ndarray) -> float:
    return float(residuals.max(initial=0.0, where=np.isfinite(residuals) & ~task.known))
