"""The covariance of a consensus, which is more than that of least squares on its inliers."""

import numpy as np

from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem
from robust_perception.problems.shape import Shape

# The density of residuals at the bound is counted this far either side of it, as a share of the bound.
_SHELL = 0.25
_LEAST_STIFFNESS = 0.1
# The largest standard deviations of an answer, in degrees.
_LOOSEST_ROTATION, _LOOSEST_HEADING = 5.0, 5.0
# The widest estimated bound of image matches, as a share of their scale.
_LOOSEST = 0.15


def covariance_of(task: Task, consensus: Consensus) -> np.ndarray | None:
    """None for a problem that has no `covariance` method."""
    if not hasattr(task.problem, 'covariance'):
        return None
    fixed_inliers = task.problem.covariance(consensus.model, task.weights * consensus.inliers)
    return fixed_inliers / _stiffness(task, consensus) ** 2


def looseness(task: Task, consensus: Consensus) -> str | None:
    """What the inliers fix too loosely for a pose to be an answer, as a clause."""
    problem = task.problem
    estimated = task.noise_range[0] < task.noise_range[1]
    if isinstance(problem, ImageMatches) and estimated and consensus.noise_bound > _LOOSEST * problem.scale:
        return 'that is too wide, against their spread, to fix the model'
    if not ((isinstance(problem, RowProblem) and problem.gives_pose) or isinstance(problem, Shape)):
        return None
    covariance = covariance_of(task, consensus)
    assert covariance is not None
    if not (degrees := _deviation(covariance[3:, 3:])) <= _LOOSEST_ROTATION:
        return f'they fix the rotation only to {degrees:.0f} degrees'
    if (
        isinstance(problem, RelativePose)
        and not (degrees := _deviation(covariance[:3, :3])) <= _LOOSEST_HEADING
    ):
        return f'they fix the direction of travel only to {degrees:.0f} degrees'
    return None


def _deviation(covariance: np.ndarray) -> float:
    """About the loosest axis, in degrees."""
    return float(np.degrees(np.sqrt(abs(np.linalg.eigvalsh(covariance)[-1]))))


def _stiffness(task: Task, consensus: Consensus) -> float:
    """The curvature of the truncated cost, as a share of that of least squares.

    Where the bound cuts through the residuals, a model that moves swaps inliers on one side for
    new ones on the other, and is held that much less. In an even scatter nothing holds it.
    """
    bound, residuals = consensus.noise_bound, task.residuals(consensus.model)[~task.known]
    at_bound = np.count_nonzero(np.abs(residuals - bound) < _SHELL * bound) / (2 * _SHELL)
    swapped = at_bound / (task.problem.residual_dims * int(consensus.inliers.sum()))
    return max(_LEAST_STIFFNESS, float(1 - swapped))
