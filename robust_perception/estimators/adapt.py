"""Adaptive trimming, for a known noise bound."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtri, ndtri

from robust_perception.estimators.noise import settle
from robust_perception.estimators.task import Consensus, Task
from robust_perception.estimators.trimming import DISCOUNT, Trimming, likeliest_trim

# The chance that true measurements exceed a bound, and that their cost moves by more than the tolerance.
_BEYOND_BOUND, _BEYOND_TOLERANCE = 0.01, 0.05
_SAMPLES_TO_CONVERGE = 3

# Of the kept residuals, in standard deviations of the noise, and their dimensions.
Feasible = Callable[[np.ndarray, int], bool]


def adapt_mc(task: Task, noise_bound: float, discount: float = DISCOUNT) -> Consensus:
    """ADAPT for maximum consensus: trims until every kept residual is within the bound."""
    return likeliest_trim(task.with_bound(noise_bound), partial(_trim, _each_fits, discount))


def adapt_mts(task: Task, noise_bound: float, discount: float = DISCOUNT) -> Consensus:
    """ADAPT for minimally trimmed squares: trims until the noise explains the sum of squares."""
    return likeliest_trim(task.with_bound(noise_bound), partial(_trim, _sum_fits, discount))


def _each_fits(errors: np.ndarray, dims: int) -> bool:
    return bool(errors.max(initial=0.0) ** 2 <= chdtri(dims, _BEYOND_BOUND))


def _sum_fits(errors: np.ndarray, dims: int) -> bool:
    return bool(errors @ errors <= chdtri(dims * max(len(errors), 1), _BEYOND_BOUND))


def _trim(
    feasible: Feasible, discount: float, task: Task, model: np.ndarray, threshold: float
) -> list[Consensus]:
    """ADAPT: Antonante et al., Outlier-Robust Estimation, Algorithm 1.

    Departures (docs/methods.md has the reasons): the threshold only falls; the cost has converged
    when it moves by less than the 95th percentile of chance, not the 5th; and a last step readmits
    what lies within the bound.
    """
    dims, bound = task.problem.residual_dims, task.noise_range[1]
    sigma = bound / np.sqrt(chdtri(dims, _BEYOND_BOUND))
    trimming = Trimming(task, model, threshold, discount)
    last, steady_steps = np.zeros(0), 0
    while steady_steps < _SAMPLES_TO_CONVERGE and trimming.step(floor=sigma):
        errors = np.minimum(trimming.doubted, 1e100 * sigma) / sigma
        # The difference of two chi-square variables is close to a Gaussian of this variance.
        tolerance = ndtri(1 - _BEYOND_TOLERANCE / 2) * np.sqrt(2 * dims * (len(errors) + len(last)))
        steady = feasible(errors, dims) and abs(errors @ errors - last @ last) <= tolerance
        last, steady_steps = errors, steady_steps + 1 if steady else 0
    return [settle(task, trimming.model)]


def suboptimality(task: Task, consensus: Consensus) -> float | None:
    """The bound chi of Tzoumas et al., Outlier-Robust Spatial Perception, Theorem 6.

    Of the cost that the best rejection of as many measurements would remove, this one leaves at
    most the share chi. None if it removes no cost, as when nothing is rejected.
    """
    used = task.weights > 0

    def cost(model: np.ndarray, rows: np.ndarray) -> float:
        return float(task.weights[rows] @ task.problem.residuals(model)[rows] ** 2)

    kept = consensus.inliers & used
    if not task.fewest <= np.count_nonzero(kept) < np.count_nonzero(used):
        return None
    whole, left = cost(task.solve(used), used), cost(consensus.model, kept)
    return left / (whole - left) if left < whole < np.inf else None
