"""The relative pose of a level camera on a vehicle that drives on a plane."""

from typing import Any

import numpy as np

from robust_perception.problems.relative_pose import RelativePose

_LEVI_CIVITA = np.linalg.det(np.eye(4)[np.indices((4, 4, 4, 4)).reshape(4, 16, 16).T])


def planar_pose(yaw: Any, heading: Any) -> np.ndarray:
    """A turn about y, and a unit translation at `heading` from z towards x. Arrays give a stack of poses."""
    pose = np.zeros((*np.shape(yaw), 4, 4))
    pose[..., 0, 0] = pose[..., 2, 2] = np.cos(yaw)
    pose[..., 0, 2], pose[..., 2, 0] = np.sin(yaw), -np.sin(yaw)
    pose[..., 0, 3], pose[..., 2, 3] = np.sin(heading), np.cos(heading)
    pose[..., 1, 1] = pose[..., 3, 3] = 1
    return pose


def yaw_and_heading(pose: np.ndarray) -> tuple[float, float]:
    """Those of the planar pose that is nearest to this one."""
    yaw = np.arctan2(pose[0, 2] - pose[2, 0], pose[0, 0] + pose[2, 2])
    return float(yaw), float(np.arctan2(pose[0, 3], pose[2, 3]))


class PlanarMotion(RelativePose):
    """The camera's y axis is vertical: R turns about it, and t lies across it.

    With u and v the unit vectors (cos, sin) of the heading and of heading less yaw, the epipolar
    constraint of a normalised match is y1 (-x2, 1).u + y2 (x1, -1).v = 0.
    """

    parameter_count = 2

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """The best pose in the span of the two least algebraic solutions, which also serves a wall."""
        equations = _equations(self.normalised)
        moments = np.einsum('ni,nj->ij', equations * weights[:, None], equations)
        vectors = np.linalg.eigh(np.nan_to_num(moments))[1].T
        solutions = np.vstack([vectors[:1], _on_both_circles(vectors[None, 2:])[0]])
        return self.best_of(_poses_of(solutions), weights)

    def twins(self, pose: np.ndarray) -> np.ndarray:
        """The other two poses of an essential matrix would turn the camera upside down."""
        yaw, heading = yaw_and_heading(pose)
        return planar_pose(np.full(2, yaw), np.array([heading, heading + np.pi]))

    def freedoms(self, model: np.ndarray) -> np.ndarray:
        """A step changes the yaw, then the heading."""
        return np.array([[0, 0, 0, 0, 1, 0], [model[2, 3], 0, -model[0, 3], 0, 0, 0]], float)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return planar_pose(*(yaw_and_heading(model) + step))

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        """The poses that put both matches of a sample in front of both cameras."""
        points = self.normalised[samples]
        poses = _poses_of(_on_both_circles(_equations(points)))
        # Seen from above, the sign of each depth is that of a ratio of two cross products.
        cos, sin, tx, tz = (poses[:, :, None, a, b] for a, b in ((0, 0), (0, 2), (0, 3), (2, 3)))
        x1, x2 = points[:, None, :, 0, 0], points[:, None, :, 1, 0]
        ax, az = cos * x1 + sin, cos - sin * x1
        apart = ax - az * x2
        sides = np.sign(apart * (x2 * tz - tx)) + np.sign(apart * (ax * tz - az * tx))
        sides = sides.sum(axis=2)
        poses[..., :3, 3] *= np.sign(sides)[..., None]
        return poses[np.abs(sides) == 4]

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        heights = self.normalised[inliers, :, 1] * self.focal_length
        if np.sqrt(np.mean(heights**2)) <= bound:
            return 'lie on the horizon, which every planar motion keeps in place'
        return super().degeneracy(inliers, bound)

    def influence(self, model: np.ndarray, inliers: np.ndarray, bound: float) -> np.ndarray:
        """Dozens of wrong matches can agree, and share their leverage. All lie far along their lines."""
        return self.parallax(model)[inliers]

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        yaw, heading = np.degrees(yaw_and_heading(model)).tolist()
        return super().describe(model, inliers) | {'yaw_degrees': yaw, 'heading_degrees': heading}


def _equations(points: np.ndarray) -> np.ndarray:
    """Each match's coefficients of (u, v)."""
    x1, y1, x2, y2 = points[..., 0, 0], points[..., 0, 1], points[..., 1, 0], points[..., 1, 1]
    return np.stack([-y1 * x2, y1, y2 * x1, -y2], axis=-1)


def _on_both_circles(equations: np.ndarray) -> np.ndarray:
    """For (n, 2, 4) equations, the two solutions (u, v) with halves of equal length, or the nearest to that.

    As in Choi and Kim's two-point solver, an ellipse meets a circle. Here both lie in the equations' null
    space, so that neither half has to be eliminated.
    """
    basis = _null_planes(equations)
    form = np.einsum('nai,nbi->nab', basis * (1, 1, -1, -1), basis)
    mean = (form[:, 0, 0] + form[:, 1, 1]) / 2
    half = (form[:, 0, 0] - form[:, 1, 1]) / 2
    cross = form[:, 0, 1]
    opening = np.arccos(np.clip(-mean / np.maximum(np.hypot(half, cross), 1e-300), -1, 1))
    angles = (np.arctan2(cross, half)[:, None] + opening[:, None] * (1, -1)) / 2
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ basis


def _null_planes(equations: np.ndarray) -> np.ndarray:
    """Orthonormal, as (n, 2, 4), in a tenth of the time of an SVD. Zero where the equations are dependent."""
    wedge = equations[:, 0, :, None] * equations[:, 1, None]
    # The wedge's Hodge dual projects onto the null plane, and turns it by a right angle.
    turn = (wedge.reshape(-1, 16) @ _LEVI_CIVITA).reshape(-1, 4, 4)
    first = turn[np.arange(len(turn)), np.argmax(np.einsum('nij,nij->ni', turn, turn), axis=1)]
    basis = np.stack([first, np.einsum('nij,nj->ni', turn, first)], axis=1)
    return basis / np.maximum(np.linalg.norm(basis, axis=2, keepdims=True), 1e-300)


def _poses_of(solutions: np.ndarray) -> np.ndarray:
    heading = np.arctan2(solutions[..., 1], solutions[..., 0])
    return planar_pose(heading - np.arctan2(solutions[..., 3], solutions[..., 2]), heading)
