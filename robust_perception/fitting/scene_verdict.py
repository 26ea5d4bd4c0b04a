"""Whether a scene has the depth, and the cameras the baseline, that an epipolar model needs."""

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.leverage_points import robustly_refitted
from robust_perception.fitting.planes import (
    Plane,
    dominant_plane,
    parallax_significance,
    plane_at_infinity,
    plane_poses,
)
from robust_perception.geometry.poses import pose_error
from robust_perception.problems.relative_pose import RelativePose

# A pure rotation explains at least this share of the inliers. The rest may point at an epipole by chance.
_ROTATION_SHARE = 0.7
# Poses closer than this are one answer: the distance between unit translations, and degrees.
_SAME_POSE = (0.15, 1.0)
# The winner's lead over its twin: in matches, and on a plane also in standard deviations.
_LEAST_LEAD, _SIGMAS = 3, 2.5


def judge_scene(task: Task, consensus: Consensus) -> Verdict:
    """A refusal's reason is a clause."""
    plane = dominant_plane(task, consensus)
    if plane is None:
        return Verdict(None, {'planar': False})
    flat = parallax_significance(task, consensus, plane) < SIGNIFICANT
    if not isinstance(task.problem, RelativePose):
        clause = "the scene is planar or the camera only turned, which leaves F free: fit 'homography'"
        return Verdict(Refusal('degenerate', clause) if flat else None, {'planar': flat})

    rotation, infinity = plane_at_infinity(task, consensus, plane)
    turned = np.mean(infinity.members[consensus.inliers]) >= _ROTATION_SHARE
    if turned and (flat or parallax_significance(task, consensus, infinity) < SIGNIFICANT):
        clause = 'a pure rotation explains them, which leaves the direction of travel free'
        return Verdict(Refusal('degenerate', clause), {'rotation': rotation})
    return Verdict(_twin(task, task.problem, consensus, plane, flat), {'planar': flat})


def _twin(
    task: Task, problem: RelativePose, consensus: Consensus, plane: Plane, flat: bool
) -> Refusal | None:
    """Only matches off the plane, or behind a camera of one pose, tell a plane's two poses apart."""
    bound, own = consensus.noise_bound, _misfit(task, consensus.model, plane)
    for pose in plane_poses(problem, plane):
        twin = robustly_refitted(task, settle(task.with_bound(bound), pose)).model
        distance, degrees = pose_error(twin, consensus.model)
        if distance <= _SAME_POSE[0] and degrees <= _SAME_POSE[1]:
            continue
        votes = _misfit(task, twin, plane) - own
        doubt = _SIGMAS * np.linalg.norm(votes) if flat else 0.0
        if votes.sum() < max(_LEAST_LEAD, doubt):
            clause = f'the scene is planar, and a pose turned by {degrees:.1f} degrees fits it as well'
            return Refusal('ambiguous', clause)
    return None


def _misfit(task: Task, pose: np.ndarray, plane: Plane) -> np.ndarray:
    """From 0 for a match within half the plane's bound, to 1 for one beyond that bound."""
    return np.clip(2 * task.residuals(pose) / plane.bound - 1, 0, 1)
