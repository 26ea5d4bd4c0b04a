"""The relative pose of two calibrated cameras, in any motion."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import cross_matrix
from robust_perception.problems.algebra import cross, dot, entries_of
from robust_perception.problems.descent import descended
from robust_perception.problems.five_point import essential_matrices
from robust_perception.problems.relative_pose import RelativePose, pose_terms, squared_parallax_if_behind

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

    def _descended(self, model: np.ndarray, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return _descended(np.ascontiguousarray(model), rows, roots, *self._to_pixels)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        """The poses that put a whole sample in front of both cameras."""
        matrices, owners = _five_point(_MIXING @ self.sample_solutions(samples))
        poses = _poses_of(matrices)
        return poses.compress(_in_front(poses, samples.take(owners, axis=0), self.rays), axis=0)


@kernel
def _descended(
    pose: np.ndarray, rows: np.ndarray, roots: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return descended(_terms, _moved, pose, rows, roots, (left, right))


@kernel
def _terms(
    pose: np.ndarray, rows: np.ndarray, factors: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return pose_terms(pose, _freedoms(pose), rows, factors, left, right)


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
        t = cofactors[0, column], cofactors[1, column], cofactors[2, column]
        to_unit, to_rotation = 1 / np.sqrt(longest), 1 / squares
        for b in range(3):
            twisted = cross(t, (e[0, b], e[1, b], e[2, b]))
            for a in range(3):
                even, odd = cofactors[a, b] * to_rotation, twisted[a] * to_unit * np.sqrt(to_rotation)
                poses[4 * m, a, b] = poses[4 * m + 3, a, b] = even + odd
                poses[4 * m + 1, a, b] = poses[4 * m + 2, a, b] = even - odd
            for choice in range(4):
                poses[4 * m + choice, b, 3] = t[b] * to_unit * (1 - choice % 2 * 2)
                poses[4 * m + choice, 3, 3] = 1.0
    return poses


@kernel
def _five_point(bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The essential matrices in the span of each basis, and the number of each one's basis."""
    matrices, owners, count = np.empty((10 * len(bases), 3, 3)), np.empty(10 * len(bases), np.int64), 0
    for s in range(len(bases)):
        for _ in range(essential_matrices(bases[s], matrices[count:])):
            owners[count], count = s, count + 1
    return matrices[:count], owners[:count]


@kernel
def _in_front(poses: np.ndarray, samples: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Each sample has four poses."""
    seen = np.empty(len(poses), np.bool_)
    for p in range(len(poses)):
        r, t = entries_of(poses[p]), (poses[p, 0, 3], poses[p, 1, 3], poses[p, 2, 3])
        for k in range(5):
            i = samples[p // 4, k]
            first, second = (rays[0, i], rays[1, i], rays[2, i]), (rays[3, i], rays[4, i], rays[5, i])
            seen[p] = squared_parallax_if_behind(r, t, first, second) < 1e-18
            if not seen[p]:
                break
    return seen
