"""The relative pose of two calibrated cameras, in any motion."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import cross_matrix
from robust_perception.problems.algebra import cross, dot, null_space
from robust_perception.problems.descent import descended
from robust_perception.problems.epipolar import fill_equations
from robust_perception.problems.five_point import essential_matrices
from robust_perception.problems.relative_pose import RelativePose, parallax_if_behind, pose_errors

# Mixes a basis, so that no special motion puts the five-point solver's answer at infinity.
_MIXING = np.linalg.qr(np.sqrt(np.arange(2.0, 18.0)).reshape(4, 4) % 0.25)[0]


class Essential(RelativePose):
    parameter_count = 5

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """The best essential matrix among the four least algebraic solutions, which also serves planes."""
        solutions, found = self.algebraic_solutions(weights), np.empty((11, 3, 3))
        count = essential_matrices(_MIXING @ solutions[:4], found)
        left, _, right = np.linalg.svd(solutions[0].reshape(3, 3))
        found[count] = left[:, :2] @ right[:2]
        return self.best_of(_poses_of(found[: count + 1]), weights)

    def twins(self, pose: np.ndarray) -> np.ndarray:
        return _poses_of((cross_matrix(pose[:3, 3]) @ pose[:3, :3])[None])

    def freedoms(self, model: np.ndarray) -> np.ndarray:
        """A step moves t across itself, then turns R about the second camera's axes."""
        return _freedoms(np.ascontiguousarray(model))

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return _moved(np.ascontiguousarray(model), np.ascontiguousarray(step), *self._to_pixels)

    def _descended(self, model: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _descended(np.ascontiguousarray(model), rows, weights, *self._to_pixels)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        return _five_point(self.normalised, samples, _MIXING)


@kernel
def _descended(
    pose: np.ndarray, rows: np.ndarray, weights: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return descended(_linearised, _moved, pose, rows, weights, (left, right))


@kernel
def _linearised(
    pose: np.ndarray, rows: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return pose_errors(pose, rows, _freedoms(pose), left, right)


@kernel
def _freedoms(pose: np.ndarray) -> np.ndarray:
    """The two shifts are unit vectors at right angles to t and to each other."""
    spanned, x, y, z = np.zeros((5, 6)), pose[0, 3], pose[1, 3], pose[2, 3]
    sign = 1.0 if z >= 0 else -1.0
    k = -1 / (sign + z)
    spanned[0, 0], spanned[0, 1], spanned[0, 2] = 1 + sign * x * x * k, sign * x * y * k, -sign * x
    spanned[1, 0], spanned[1, 1], spanned[1, 2] = x * y * k, sign + y * y * k, -y
    spanned[2, 3] = spanned[3, 4] = spanned[4, 5] = 1.0
    return spanned


@kernel
def _moved(pose: np.ndarray, step: np.ndarray, _left: np.ndarray, _right: np.ndarray) -> np.ndarray:
    moved, spanned, turn = pose.copy(), _freedoms(pose), (step[2], step[3], step[4])
    angle, squares = np.sqrt(dot(turn, turn)) + 1e-30, 0.0
    for a in range(3):  # Rodrigues's formula, on each column.
        once = cross(turn, (pose[0, a], pose[1, a], pose[2, a]))
        twice = cross(turn, once)
        for b in range(3):
            moved[b, a] += np.sin(angle) / angle * once[b] + 2 * (np.sin(angle / 2) / angle) ** 2 * twice[b]
        moved[a, 3] += step[0] * spanned[0, a] + step[1] * spanned[1, a]
        squares += moved[a, 3] ** 2
    for a in range(3):
        moved[a, 3] /= np.sqrt(squares)
    return moved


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
            while seen < 5 and parallax_if_behind(poses[p], points, samples[s, seen]) < 1e-9:
                seen += 1
            if seen == 5 and count < len(models):
                for entry in range(16):
                    models[count, entry // 4, entry % 4] = poses[p, entry // 4, entry % 4]
                count += 1
    return models[:count]
