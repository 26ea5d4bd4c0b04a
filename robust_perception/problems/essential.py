"""The relative pose of two calibrated cameras."""

from typing import Any

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import cross_matrix, make_pose, turn_by
from robust_perception.problems.algebra import applied, entries_of, null_space
from robust_perception.problems.epipolar import Epipolar, fill_equations
from robust_perception.problems.five_point import essential_matrices

_GENERATORS = np.array([cross_matrix(axis) for axis in np.eye(3)])
# Mixes a basis, so that no special motion puts the five-point solver's answer at infinity.
_MIXING = np.linalg.qr(np.sqrt(np.arange(2.0, 18.0)).reshape(4, 4) % 0.25)[0]


class Essential(Epipolar):
    """The model is a 4x4 pose with X2 = R X1 + t and a unit t.

    The residual is Sampson's distance in pixels. A match that would lie behind a camera is at least as
    far off as it is from a point at infinity, the nearest one that could be seen.
    """

    parameter_count = 5
    gives_pose = True

    def __init__(self, rows: np.ndarray, cameras: np.ndarray) -> None:
        super().__init__(rows)
        self.cameras = cameras
        self.focal_length = float(np.mean(cameras[:, [0, 1], [0, 1]]))
        self.normalisers = tuple(np.linalg.inv(cameras))

    def with_rows(self, rows: np.ndarray) -> 'Essential':
        return Essential(rows, self.cameras)

    def matrices(self, models: np.ndarray) -> np.ndarray:
        crossed = (models[..., :3, 3] @ _GENERATORS.reshape(3, 9)).reshape(*models.shape[:-2], 3, 3)
        return self.in_pixels(crossed @ models[..., :3, :3])

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """The best essential matrix among the four least algebraic solutions, which also serves planes."""
        solutions, found = self.algebraic_solutions(weights), np.empty((11, 3, 3))
        count = essential_matrices(_MIXING @ solutions[:4], found)
        left, _, right = np.linalg.svd(solutions[0].reshape(3, 3))
        found[count] = left[:, :2] @ right[:2]
        poses, used = _poses_of(found[: count + 1]), weights > 0
        costs = np.einsum('mn,n->m', self.residual_table(poses)[:, used], weights[used])
        return poses[np.argmin(np.nan_to_num(costs, nan=np.inf))]

    def solve(self, weights: np.ndarray) -> np.ndarray:
        return self.facing(super().solve(weights), weights)

    def facing(self, pose: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the four poses with this essential matrix, the one with the most weight in front of it."""
        poses = _poses_of((cross_matrix(pose[:3, 3]) @ pose[:3, :3])[None])
        return min(poses, key=lambda each: np.sum(weights * np.minimum(self._hidden(each), self.scale)))

    def tangents(self, model: np.ndarray) -> np.ndarray:
        """A step moves t across itself, then turns R about the second camera's axes."""
        t, rotation = model[:3, 3], model[:3, :3]
        shifts = (_across(t) @ _GENERATORS.reshape(3, 9)).reshape(2, 3, 3)
        return self.in_pixels(np.concatenate([shifts, cross_matrix(t) @ _GENERATORS]) @ rotation)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        t = model[:3, 3] + step[:2] @ _across(model[:3, 3])
        return make_pose(turn_by(step[2:]) @ model[:3, :3], t / np.sqrt(t @ t))

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.maximum(super().residuals(model), self._hidden(model))

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        return _five_point(self.normalised, samples, _MIXING)

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Zero along t, whose length is 1 by definition."""
        spanned = np.zeros((5, 6))
        spanned[:2, :3], spanned[2:, 3:] = _across(model[:3, 3]), np.eye(3)
        return spanned.T @ self.step_covariance(model, weights) @ spanned

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        first, second = self.normalised[inliers].transpose(1, 0, 2)
        turned = np.einsum('ij,nj->ni', model[:3, :3], first)
        sines, cosines = np.linalg.norm(np.cross(turned, second), axis=1), np.sum(turned * second, axis=1)
        return {'parallax_degrees': float(np.degrees(np.median(np.arctan2(sines, cosines))))}

    def _hidden(self, model: np.ndarray) -> np.ndarray:
        """Both images share the parallax of a match behind a camera. 0 for one in front."""
        return _parallax_behind(np.ascontiguousarray(model), self.normalised) * (self.focal_length / 2**0.5)


def _across(direction: np.ndarray) -> np.ndarray:
    """Two unit rows at right angles to a unit vector and to each other."""
    x, y, z = direction
    sign = 1.0 if z >= 0 else -1.0
    k = -1 / (sign + z)
    return np.array([[1 + sign * x * x * k, sign * x * y * k, -sign * x], [x * y * k, sign + y * y * k, -y]])


@kernel
def _poses_of(matrices: np.ndarray) -> np.ndarray:
    """The four poses of each essential matrix, in Horn's closed form."""
    poses, cofactors = np.zeros((4 * len(matrices), 4, 4)), np.empty((3, 3))
    for m in range(len(matrices)):
        e, squares, longest, column = matrices[m], 0.0, -1.0, 0
        for b in range(3):
            length = 0.0
            for a in range(3):
                i, j, p, q = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
                cofactors[a, b] = e[i, p] * e[j, q] - e[i, q] * e[j, p]
                length, squares = length + cofactors[a, b] ** 2, squares + e[a, b] ** 2 / 2
            if length > longest:
                longest, column = length, b
        for choice in range(4):
            pose, twist = poses[4 * m + choice], (1 - choice // 2 * 2) / np.sqrt(squares)
            pose[3, 3] = 1.0
            for a in range(3):
                pose[a, 3] = cofactors[a, column] / np.sqrt(longest) * (1 - choice % 2 * 2)
            for a in range(3):
                i, j = (a + 1) % 3, (a + 2) % 3
                for b in range(3):
                    pose[a, b] = cofactors[a, b] / squares + twist * (
                        pose[i, 3] * e[j, b] - pose[j, 3] * e[i, b]
                    )
    return poses


@kernel
def _parallax_if_behind(pose: np.ndarray, points: np.ndarray, i: int) -> float:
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
        angles[i] = _parallax_if_behind(pose, points, i)
    return angles


@kernel
def _five_point(points: np.ndarray, samples: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The poses that put a whole sample in front of both cameras."""
    models, count = np.empty((10 * len(samples), 4, 4)), 0
    equations, basis, found = np.empty((5, 9)), np.empty((4, 9)), np.empty((10, 3, 3))
    for s in range(len(samples)):
        fill_equations(points, samples[s], equations)
        null_space(equations, basis)
        mixed = np.zeros((4, 9))
        for entry in range(144):
            a, b, c = entry // 36, entry // 9 % 4, entry % 9
            mixed[a, c] += mixing[a, b] * basis[b, c]
        poses = _poses_of(found[: essential_matrices(mixed, found)])
        for p in range(len(poses)):
            seen = 0
            while seen < 5 and _parallax_if_behind(poses[p], points, samples[s, seen]) < 1e-9:
                seen += 1
            if seen == 5 and count < len(models):
                for entry in range(16):
                    models[count, entry // 4, entry % 4] = poses[p, entry // 4, entry % 4]
                count += 1
    return models[:count]
