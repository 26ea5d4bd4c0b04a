"""Layouts of points, lines and planes that do not fix a pose."""

import numpy as np

from robust_perception.geometry.poses import motions, pose_error
from robust_perception.problems.chance_inliers import least_hold
from robust_perception.problems.primitives import local_poses, projectors, squared_distances
from robust_perception.problems.rotation_form import STARTS
from robust_perception.problems.rows import spread

# A turn by less than this many degrees is left to the covariance.
_LEAST_TURN = 10.0
_TRIMMING_STEPS = 3
# A motion that is less rotation than this share is called a slide.
_SLIDE = 0.3


def loose_layout(rows: np.ndarray, bound: float, by_chance: int) -> str | None:
    """As `RowProblem.degeneracy`, if this many of the rows may be chance inliers."""
    size = spread(rows[:, :3])
    if size <= bound:
        return 'lie at one point'
    poses = local_poses(rows, np.ones(len(rows)), STARTS)[0]
    levers = np.einsum('ij,nj->ni', poses[0, :3, :3], rows[:, :3] - np.median(rows[:, :3], axis=0))
    # A shift by the points' own extent compares with a turn of one radian.
    hold, motion = least_hold(size * projectors(rows) @ motions(levers / size), by_chance)
    if hold <= bound:
        slides = np.linalg.norm(motion[3:]) < _SLIDE
        axis = motion[:3] if slides else motion[3:]
        axis = np.round(axis / np.linalg.norm(axis) * np.sign(axis[np.argmax(np.abs(axis))]), 2) + 0.0
        freedom = 'slide along' if slides else 'turn about'
        return f'leave the pose free to {freedom} ({axis[0]:g}, {axis[1]:g}, {axis[2]:g})'
    return _second_pose(rows, poses, bound, by_chance)


def _second_pose(rows: np.ndarray, poses: np.ndarray, bound: float, by_chance: int) -> str | None:
    """A plane has no front, so the three faces at a box's corner fit as well after half a turn."""
    best, least = _trimmed(rows, poses[0], by_chance)
    for pose in poses[1:]:
        other, cost = _trimmed(rows, pose, by_chance)
        angle = pose_error(other, best)[1]
        if angle > _LEAST_TURN and cost <= min(2 * (least + bound**2), (len(rows) - by_chance) * bound**2):
            return f'fit a second pose as well, turned by {angle:.0f} degrees'
    return None


def _trimmed(rows: np.ndarray, pose: np.ndarray, by_chance: int) -> tuple[np.ndarray, float]:
    """The nearby fit of all but the worst rows, and its cost."""
    kept, columns = len(rows) - by_chance, rows.T.copy()
    squares = squared_distances(columns, pose[None])[0]
    for _ in range(_TRIMMING_STEPS if by_chance else 0):
        weights = (squares <= np.partition(squares, kept - 1)[kept - 1]).astype(float)
        pose = local_poses(rows, weights, pose[:3, :3].reshape(1, 9))[0][0]
        squares = squared_distances(columns, pose[None])[0]
    return pose, float(np.sort(squares)[:kept].sum())
