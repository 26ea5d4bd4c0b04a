"""What the motions between two calibrated cameras share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from robust_perception.compiled import inlined, kernel
from robust_perception.problems.algebra import applied, between, entries_of
from robust_perception.problems.epipolar import Epipolar, sampson_errors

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

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return pose_errors(np.ascontiguousarray(model), rows, self.freedoms(model), *self._to_pixels)

    def best_of(self, poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The pose with the least weighted Sampson cost, whichever way it faces."""
        used = weights > 0
        costs = np.einsum('mn,n->m', self.residual_table(poses)[:, used], weights[used])
        return poses[np.argmin(np.nan_to_num(costs, nan=np.inf))]

    def solve(self, weights: np.ndarray) -> np.ndarray:
        return self.facing(super().solve(weights), weights)

    def facing(self, pose: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the pose's twins, the one with the most weight in front of it."""
        return min(
            self.twins(pose), key=lambda each: np.sum(weights * np.minimum(self._hidden(each), self.scale))
        )

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.maximum(super().residuals(model), self._hidden(model))

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Zero along t, whose length is 1 by definition, and along whatever else the model holds fixed."""
        freedoms = self.freedoms(model)
        return freedoms.T @ self.step_covariance(model, weights) @ freedoms

    def parallax(self, model: np.ndarray) -> np.ndarray:
        """The angle between each match's two rays."""
        turned, second = np.einsum('ij,nj->ni', model[:3, :3], self.normalised[:, 0]), self.normalised[:, 1]
        return np.arctan2(np.linalg.norm(np.cross(turned, second), axis=1), np.sum(turned * second, axis=1))

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        return {'parallax_degrees': float(np.degrees(np.median(self.parallax(model)[inliers])))}

    def _hidden(self, model: np.ndarray) -> np.ndarray:
        """Both images share the parallax of a match behind a camera. 0 for one in front."""
        return _parallax_behind(np.ascontiguousarray(model), self.normalised) * (self.focal_length / 2**0.5)


@kernel
def pose_errors(
    pose: np.ndarray, rows: np.ndarray, freedoms: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sampson's, and their derivatives. `left` and `right` bring an essential matrix into pixels."""
    matrix = between(left, _essentials(pose[None]), right)[0]
    return sampson_errors(matrix, rows, between(left, _changes(pose, freedoms), right))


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


@inlined
def parallax_if_behind(pose: np.ndarray, points: np.ndarray, i: int) -> float:
    ax, ay, az = applied(entries_of(pose), points[i, 0, 0], points[i, 0, 1])
    bx, by, tx, ty, tz = points[i, 1, 0], points[i, 1, 1], pose[0, 3], pose[1, 3], pose[2, 3]
    aa, ab, bb = ax * ax + ay * ay + az * az, ax * bx + ay * by + az, bx * bx + by * by + 1
    at, bt = ax * tx + ay * ty + az * tz, bx * tx + by * ty + tz
    if ab * bt - bb * at > 0 and aa * bt - ab * at > 0:  # The two depths, up to a positive factor.
        return 0.0
    a, b = 1 / np.sqrt(aa), 1 / np.sqrt(bb)
    return np.sqrt((a * ax - b * bx) ** 2 + (a * ay - b * by) ** 2 + (a * az - b) ** 2)


@kernel
def _parallax_behind(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    angles = np.empty(len(points))
    for i in range(len(points)):
        angles[i] = parallax_if_behind(pose, points, i)
    return angles
