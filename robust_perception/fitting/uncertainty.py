"""The covariance of a consensus, which is more than that of least squares on its inliers."""

import numpy as np

from robust_perception.estimators.task import Consensus, Task

# The density of residuals at the bound is counted this far either side of it, as a share of the bound.
_SHELL = 0.25
_LEAST_STIFFNESS = 0.1


def covariance_of(task: Task, consensus: Consensus) -> np.ndarray | None:
    """None for a problem that has no `covariance` method."""
    if not hasattr(task.problem, 'covariance'):
        return None
    fixed_inliers = task.problem.covariance(consensus.model, task.weights * consensus.inliers)
    return fixed_inliers / _stiffness(task, consensus) ** 2


def rotation_deviation(task: Task, consensus: Consensus) -> float:
    """A pose's standard deviation about its loosest axis, in degrees."""
    covariance = covariance_of(task, consensus)
    assert covariance is not None
    return float(np.degrees(np.sqrt(abs(np.linalg.eigvalsh(covariance[3:, 3:])[-1]))))


def _stiffness(task: Task, consensus: Consensus) -> float:
    """The curvature of the truncated cost, as a share of that of least squares.

    Where the bound cuts through the residuals, a model that moves swaps inliers on one side for
    new ones on the other, and is held that much less. In an even scatter nothing holds it.
    """
    bound, residuals = consensus.noise_bound, task.residuals(consensus.model)[~task.known]
    at_bound = np.count_nonzero(np.abs(residuals - bound) < _SHELL * bound) / (2 * _SHELL)
    swapped = at_bound / (task.problem.residual_dims * int(consensus.inliers.sum()))
    return max(_LEAST_STIFFNESS, float(1 - swapped))
