"""What the motions between two calibrated cameras share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.problems.algebra import Vector, applied, between, dot, entries_of
from robust_perception.problems.epipolar import Epipolar, sampson_squares, sampson_terms

Motion = TypeVar('Motion', bound='RelativePose')


class RelativePose(Epipolar):
    """The model is a 4x4 pose with X2 = R X1 + t and a unit t.

    The residual is Sampson's distance in pixels. A match that would lie behind a camera is at least as
    far off as it is from a point at infinity, the nearest one that could be seen.
    """

    gives_pose = True

    def __init__(self, rows: np.ndarray, cameras: np.ndarray) -> None:
        super().__init__(rows)
        self.cameras = cameras
        self.focal_length = float((cameras[:, 0, 0] + cameras[:, 1, 1]).sum() / 4)
        self.denormalisers = cameras[0], cameras[1]

    @cached_property
    def normalisers(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.linalg.inv(self.cameras)
        return first, second

    @abstractmethod
    def twins(self, pose: np.ndarray) -> np.ndarray:
        """The models, stacked, that share the essential matrix of the one nearest to this pose."""

    @abstractmethod
    def freedoms(self, model: np.ndarray) -> np.ndarray:
        """How each parameter of a step shifts and turns the pose, as (p, 6)."""

    def with_rows(self: Motion, rows: np.ndarray) -> Motion:
        other = type(self)(rows, self.cameras)
        other.normalisers = self.normalisers
        return other

    def matrices(self, models: np.ndarray) -> np.ndarray:
        essentials = _essentials(np.ascontiguousarray(models).reshape(-1, 4, 4))
        return self.in_pixels(essentials.reshape(*models.shape[:-2], 3, 3))

    def terms(self, model: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return pose_terms(np.ascontiguousarray(model), self.freedoms(model), rows, factors, *self._to_pixels)

    def best_of(self, poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The pose with the least weighted Sampson cost, whichever way it faces."""
        used = weights > 0
        costs = np.einsum('mn,n->m', self.residual_table(poses)[:, used], weights[used])
        return poses[np.argmin(np.nan_to_num(costs, nan=np.inf))]

    def solve(self, weights: np.ndarray) -> np.ndarray:
        return self.facing(super().solve(weights), weights)

    def facing(self, pose: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the pose's twins, the one with the most weight in front of it."""
        twins = self.twins(pose)
        costs = [
            weights @ np.minimum(_hidden(each, self.rays, self.focal_length), self.scale) for each in twins
        ]
        return twins[costs.index(min(costs))]

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return _residuals(
            np.ascontiguousarray(model), self.by_column, self.rays, self.focal_length, *self._to_pixels
        )

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Zero along t, whose length is 1 by definition, and along whatever else the model holds fixed."""
        freedoms = self.freedoms(model)
        return freedoms.T @ self.step_covariance(model, weights) @ freedoms

    def parallax(self, model: np.ndarray) -> np.ndarray:
        """The angle between each match's two rays."""
        first, second = model[:3, :3] @ self.rays[:3], self.rays[3:]
        apart, together = (np.linalg.norm(each, axis=0) for each in (first - second, first + second))
        return 2 * np.arctan2(apart, together)

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        return {'parallax_degrees': float(np.degrees(np.median(self.parallax(model)[inliers])))}

    @cached_property
    def rays(self) -> np.ndarray:
        """Unit vectors as (6, n), the first camera's before the second's."""
        return _unit_rays(self.by_column, *self.normalisers)


@vectorised
def _unit_rays(columns: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rays = np.empty((6, columns.shape[1]))
    for k in range(2):
        normalise = entries_of(second if k else first)
        for i in range(columns.shape[1]):
            x, y, z = applied(normalise, columns[2 * k, i], columns[2 * k + 1, i])
            factor = 1 / np.sqrt(x * x + y * y + z * z)
            rays[3 * k, i], rays[3 * k + 1, i], rays[3 * k + 2, i] = factor * x, factor * y, factor * z
    return rays


@kernel
def _residuals(
    pose: np.ndarray,
    columns: np.ndarray,
    rays: np.ndarray,
    focal_length: float,
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    squares = sampson_squares(between(left, _essentials(pose.reshape(1, 4, 4)), right), columns)
    residuals = _hidden(pose, rays, focal_length)
    for i in range(len(residuals)):
        residuals[i] = np.maximum(np.sqrt(np.float64(squares[0, i])), residuals[i])
    return residuals


@kernel
def pose_terms(
    pose: np.ndarray,
    freedoms: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """`left` and `right` bring an essential matrix into pixels."""
    matrix = between(left, _essentials(pose.reshape(1, 4, 4)), right)[0]
    return sampson_terms(matrix, between(left, _changes(pose, freedoms), right), rows, factors)


@kernel
def _essentials(poses: np.ndarray) -> np.ndarray:
    """[t]x R of each."""
    matrices = np.empty((len(poses), 3, 3))
    for m in range(len(poses)):
        for a in range(3):
            i, j = (a + 1) % 3, (a + 2) % 3
            for b in range(3):
                matrices[m, a, b] = poses[m, i, 3] * poses[m, j, b] - poses[m, j, 3] * poses[m, i, b]
    return matrices


@kernel
def _changes(pose: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
    """How [t]x R changes with each shift s and turn w: by [s]x R + w t'R - (t . w) R."""
    changes = np.zeros((len(freedoms), 3, 3))
    for p in range(len(freedoms)):
        for a in range(3):
            i, j = (a + 1) % 3, (a + 2) % 3
            for b in range(3):
                total = freedoms[p, i] * pose[j, b] - freedoms[p, j] * pose[i, b]
                for k in range(3):
                    total += pose[k, 3] * (freedoms[p, 3 + a] * pose[k, b] - freedoms[p, 3 + k] * pose[a, b])
                changes[p, a, b] = total
    return changes


@vectorised
def squared_parallax_if_behind(r: tuple[float, ...], t: Vector, first: Vector, second: Vector) -> float:
    """Of two unit rays, under the rotation r and the shift t. 0 if they meet in front of both cameras."""
    a = dot((r[0], r[1], r[2]), first), dot((r[3], r[4], r[5]), first), dot((r[6], r[7], r[8]), first)
    ab, at, bt = dot(a, second), dot(a, t), dot(second, t)
    in_front = (ab * bt > at) & (bt > ab * at)  # The two depths are positive.
    return 0.0 if in_front else (a[0] - second[0]) ** 2 + (a[1] - second[1]) ** 2 + (a[2] - second[2]) ** 2


@vectorised
def _hidden(pose: np.ndarray, rays: np.ndarray, focal_length: float) -> np.ndarray:
    """Both images share the parallax of a match behind a camera. 0 for one in front."""
    hidden, r, t = np.empty(rays.shape[1]), entries_of(pose), (pose[0, 3], pose[1, 3], pose[2, 3])
    for i in range(len(hidden)):
        first, second = (rays[0, i], rays[1, i], rays[2, i]), (rays[3, i], rays[4, i], rays[5, i])
        hidden[i] = focal_length * np.sqrt(squared_parallax_if_behind(r, t, first, second) / 2)
    return hidden
