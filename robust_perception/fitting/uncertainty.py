"""The covariance of a consensus, which is more than that of least squares on its inliers."""

import numpy as np

from robust_perception.estimators.leverage import without_chance_inliers
from robust_perception.estimators.mixture import mixture
from robust_perception.estimators.task import Consensus, Task, remembered

# The density of residuals at the bound is counted this far either side of it, as a share of the bound.
_SHELL = 0.25
_LEAST_STIFFNESS = 0.1


def covariance_on(task: Task, consensus: Consensus, rows: np.ndarray) -> np.ndarray:
    """From these rows alone. It includes the model's distance from their least squares."""
    assert hasattr(task.problem, 'covariance')
    return task.problem.covariance(consensus.model, task.weights * rows) / _stiffness(task, consensus) ** 2


@remembered
def steady_covariance(task: Task, consensus: Consensus) -> np.ndarray:
    """Without the chance inliers."""
    return covariance_on(task, consensus, without_chance_inliers(task, consensus))


def published_covariance(task: Task, consensus: Consensus) -> np.ndarray:
    """Also without the smaller group of what may be a mixture, since the truth may be the larger one's."""
    if groups := mixture(task, consensus):
        rows = groups.larger & without_chance_inliers(task, consensus)
        if np.count_nonzero(rows) > 2 * task.fewest:
            return covariance_on(task, consensus, rows)
    return steady_covariance(task, consensus)


def loosest(covariance: np.ndarray) -> float:
    """The standard deviation along the loosest axis."""
    return (
        float(np.sqrt(abs(np.linalg.eigvalsh(covariance)[-1]))) if np.isfinite(covariance).all() else np.inf
    )


def _stiffness(task: Task, consensus: Consensus) -> float:
    """The curvature of the truncated cost, as a share of that of least squares.

    Where the bound cuts through the residuals, a model that moves swaps inliers on one side for
    new ones on the other, and is held that much less. In an even scatter nothing holds it.
    """
    bound, residuals = consensus.noise_bound, task.residuals(consensus.model)[~task.known]
    at_bound = np.count_nonzero(np.abs(residuals - bound) < _SHELL * bound) / (2 * _SHELL)
    swapped = at_bound / (task.problem.residual_dims * int(consensus.inliers.sum()))
    return max(_LEAST_STIFFNESS, float(1 - swapped))
