"""The covariance of a consensus, which is more than that of least squares on its inliers."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.general_motion import general_motion
from robust_perception.fitting.leverage_points import without_leverage_points
from robust_perception.problems.essential import Essential
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.planar_motion import PlanarMotion
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem
from robust_perception.problems.shape import Shape
from robust_perception.problems.triangulation import Triangulation

# The density of residuals at the bound is counted this far either side of it, as a share of the bound.
_SHELL = 0.25
_LEAST_STIFFNESS = 0.1
# The largest standard deviations of an answer, in degrees.
_LOOSEST_ROTATION, _LOOSEST_HEADING, _LOOSEST_PLANAR_HEADING = 5.0, 5.0, 2.5
# The widest estimated bound in pixels, as a share of their scale.
_LOOSEST = 0.15
_MOST_BY_CHANCE = 5


def covariance_of(task: Task, consensus: Consensus) -> np.ndarray | None:
    """None for a problem that has no `covariance` method."""
    if not hasattr(task.problem, 'covariance'):
        return None
    general = general_motion(task, consensus)
    if general is None:
        return _covariance(task, consensus)
    # The pose is off by its distance from the general one, besides the noise of that.
    pose, other = consensus.model, general.consensus.model
    turn = Rotation.from_matrix(other[:3, :3] @ pose[:3, :3].T).as_rotvec()
    offset = np.concatenate([other[:3, 3] - pose[:3, 3], turn])
    return _covariance(*general) + np.outer(offset, offset)


@remembered
def _covariance(task: Task, consensus: Consensus) -> np.ndarray:
    problem, inliers = task.problem, consensus.inliers
    assert hasattr(problem, 'covariance')
    if isinstance(problem, PlanarMotion):
        inliers = without_leverage_points(task, consensus)
    elif isinstance(problem, Essential):
        # A wrong match far along its epipolar line can hold the pose where the true ones would not.
        inliers = without_chance_inliers(task, problem, consensus)
    return problem.covariance(consensus.model, task.weights * inliers) / _stiffness(task, consensus) ** 2


def looseness(task: Task, consensus: Consensus) -> str | None:
    """What the inliers fix too loosely for a pose to be an answer, as a clause."""
    problem = task.problem
    estimated = task.noise_range[0] < task.noise_range[1]
    in_pixels = isinstance(problem, ImageMatches | Triangulation)
    if in_pixels and estimated and consensus.noise_bound > _LOOSEST * problem.scale:
        return 'that is too wide, against their spread, to fix the model'
    if not ((isinstance(problem, RowProblem) and problem.gives_pose) or isinstance(problem, Shape)):
        return None
    covariance = _covariance(task, consensus)
    if not (degrees := _deviation(covariance[3:, 3:])) <= _LOOSEST_ROTATION:
        return f'they fix the rotation only to {degrees:.0f} degrees'
    loosest = _LOOSEST_PLANAR_HEADING if isinstance(problem, PlanarMotion) else _LOOSEST_HEADING
    if isinstance(problem, RelativePose) and not (degrees := _deviation(covariance[:3, :3])) <= loosest:
        return f'they fix the direction of travel only to {degrees:.0f} degrees'
    return None


def without_chance_inliers(task: Task, problem: RowProblem, consensus: Consensus) -> np.ndarray:
    """The inliers, less the few that fix the most of the model alone.

    Matches on a line leave a rotation free, and some angle of it gathers a wrong match or two.
    """
    if problem.discounts_chance_inliers:
        return consensus.inliers
    inliers = np.flatnonzero(consensus.inliers)
    kept, count = consensus.inliers.copy(), len(inliers)
    by_chance = min(_MOST_BY_CHANCE, count // 10 + 1, count - task.fewest, problem.size - count)
    kept[inliers[np.argsort(-problem.influence(*consensus))[:by_chance]]] = False
    return kept | task.known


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
