"""Refine a pose in 6DOF by robust, symmetric point-to-plane ICP. Lengths are in voxels."""

from functools import partial

import numpy as np

from robust_perception.compiled import inlined, kernel, together, vectorised
from robust_perception.scans.kd_tree import KdTree, closest, new_stack
from robust_perception.scans.surface import Surface

Sample = tuple[np.ndarray, np.ndarray]
# How many source points look for a partner, and how far.
_COARSE, _FINE = ((200, 6.0), (300, 3.0), (500, 1.5)), (5000, 1.5)
_COARSE_STEPS, _FINE_STEPS = 5, 15
_CONVERGED = 0.01
# Keeps a direction that the surfaces leave free where it started.
_DAMPING = 1e-3


def converge(source: Surface, target: Surface, poses: list[np.ndarray]) -> list[np.ndarray]:
    """Bring poses that are several voxels off close enough to compare."""
    stages = [(_oriented(source, source.balanced_sample(points)), reach) for points, reach in _COARSE]
    return (
        together(*(partial(_refine, stages, target, pose, _COARSE_STEPS) for pose in poses)) if poses else []
    )


def polish(source: Surface, target: Surface, pose: np.ndarray) -> np.ndarray:
    return _refine(
        [(_oriented(source, source.reliable_sample(_FINE[0])), _FINE[1])], target, pose, _FINE_STEPS
    )


def _oriented(surface: Surface, rows: np.ndarray) -> Sample:
    return surface.points[rows], surface.normals[rows] * surface.reliability[rows, None]


def _refine(stages: list[tuple[Sample, float]], target: Surface, pose: np.ndarray, steps: int) -> np.ndarray:
    pose = np.array(pose, float, order='C')
    for sample, reach in stages:
        _align(*sample, target.tree, target.normals, target.reliability, pose, reach, steps)
    return pose


@vectorised
def _align(
    points: np.ndarray,
    normals: np.ndarray,
    tree: KdTree,
    target_normals: np.ndarray,
    target_reliability: np.ndarray,
    pose: np.ndarray,
    reach: float,
    steps: int,
) -> None:
    jacobian, targets, stack = np.empty(6), tree.points, new_stack()
    radius = np.sqrt((points * points).sum() / max(1, len(points))) + 1e-9
    for _ in range(steps):
        hessian, gradient = np.zeros((6, 6)), np.zeros(6)
        for i in range(len(points)):
            # Steps turn about the source's origin, which is its middle.
            ax, ay, az = turn(pose, points, i)
            x, y, z = ax + pose[0, 3], ay + pose[1, 3], az + pose[2, 3]
            j = closest(tree, x, y, z, reach, stack)
            if j < 0:
                continue
            sx, sy, sz = turn(pose, normals, i)
            tx, ty, tz = target_normals[j, 0], target_normals[j, 1], target_normals[j, 2]
            cosine = sx * tx + sy * ty + sz * tz
            trust = target_reliability[j] if cosine >= 0 else -target_reliability[j]
            nx, ny, nz = sx + trust * tx, sy + trust * ty, sz + trust * tz
            length = np.sqrt(nx * nx + ny * ny + nz * nz) + 1e-12
            nx, ny, nz = nx / length, ny / length, nz / length
            error = nx * (x - targets[j, 0]) + ny * (y - targets[j, 1]) + nz * (z - targets[j, 2])
            weight = cosine * trust / (1 + (4 * error / reach) ** 2) ** 2
            jacobian[0], jacobian[1], jacobian[2] = nx, ny, nz
            jacobian[3], jacobian[4] = (ay * nz - az * ny) / radius, (az * nx - ax * nz) / radius
            jacobian[5] = (ax * ny - ay * nx) / radius
            for a in range(6):
                gradient[a] -= weight * error * jacobian[a]
                for b in range(6):
                    hessian[a, b] += weight * jacobian[a] * jacobian[b]
        damping = _DAMPING * (hessian[0, 0] + hessian[1, 1] + hessian[2, 2]) + 1e-9
        for a in range(6):
            hessian[a, a] += damping
        step = _solve_positive_definite(hessian, gradient)
        _apply_step(pose, step, radius)
        if (step * step).sum() < (_CONVERGED * reach) ** 2:
            break


@inlined
def turn(pose: np.ndarray, vectors: np.ndarray, i: int) -> tuple[float, float, float]:
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@kernel
def _solve_positive_definite(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Gauss-Jordan, in place. `np.linalg.solve` adds seconds to the compilation."""
    for pivot in range(len(vector)):
        for row in range(len(vector)):
            if row != pivot:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                vector[row] -= factor * vector[pivot]
                for column in range(len(vector)):
                    matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(len(vector)):
        vector[row] /= matrix[row, row]
    return vector


@kernel
def _apply_step(pose: np.ndarray, step: np.ndarray, radius: float) -> None:
    """Turn by the Cayley transform, which is an exact rotation however large the step."""
    x, y, z = step[3] / (2 * radius), step[4] / (2 * radius), step[5] / (2 * radius)
    gain = 2 / (1 + x * x + y * y + z * z)
    for axis in range(3):
        u, v, w = pose[0, axis], pose[1, axis], pose[2, axis]
        cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
        pose[0, axis] += gain * (cx + y * cz - z * cy)
        pose[1, axis] += gain * (cy + z * cx - x * cz)
        pose[2, axis] += gain * (cz + x * cy - y * cx)
        pose[axis, 3] += step[axis]
