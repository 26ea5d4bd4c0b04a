"""Proof that a model is the global least-squares fit of its inliers. docs/searches.md has the limits."""

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.catalogue import MODELS

TIGHT = 1e-4
"""The largest gap that counts as a proof."""

# Residuals of this share of the problem's scale are rounding, so that exact data can be certified.
_NEGLIGIBLE = 1e-6


def can_certify(problem: object) -> bool:
    """For a problem or its class: whether it has `lower_bound`, or a `solve` in `closed_form`."""
    return getattr(problem, 'closed_form', False) or hasattr(problem, 'lower_bound')


def require_certificate(problem: object) -> None:
    if not can_certify(problem):
        names = ', '.join(name for name, kind in MODELS.items() if can_certify(kind))
        raise InputError(
            f'this model has no certificate: certify takes {names}, or a Problem with lower_bound'
        )


def optimality_gap(task: Task, consensus: Consensus) -> float:
    """The largest share of the model's weighted cost on its inliers that any other model could save."""
    problem, weights = task.problem, task.weights * consensus.inliers
    require_certificate(problem)
    used = weights > 0
    if not used.any():
        return 1.0

    def cost_of(model: np.ndarray) -> float:
        return float(np.sum(weights[used] * problem.residuals(model)[used] ** 2))

    if hasattr(problem, 'lower_bound'):
        least = problem.lower_bound(consensus.model, weights)
    else:
        least = np.nan if (best := problem.solve(weights)) is None else cost_of(best)
    return relative_gap(cost_of(consensus.model), least, weights.sum() * (_NEGLIGIBLE * problem.scale) ** 2)


def relative_gap(cost: float, least: float, rounding: float) -> float:
    """From 0 to 1, and 1 if either cost is not finite."""
    if not np.isfinite(cost - least):
        return 1.0
    excess = cost - max(least, 0.0) - rounding
    return float(excess / cost) if excess > 0 else 0.0
