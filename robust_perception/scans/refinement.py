"""Refine a pose in 6DOF by robust, symmetric point-to-plane ICP. Lengths are in voxels."""

from functools import partial
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import inlined, kernel, together, vectorised
from robust_perception.problems.algebra import eliminate
from robust_perception.scans.kd_tree import KdTree, closest, new_stack
from robust_perception.scans.surface import Arrays, Surface

Sample = tuple[np.ndarray, np.ndarray, np.ndarray]


class Stage(NamedTuple):
    points: int
    reach: float
    """How far a point looks for its partner."""
    noise: float
    """The error expected on a smooth surface. A rough one adds its thickness."""
    steps: int
    settled: float
    """A step this short ends the stage."""


_COARSE = Stage(200, 6.0, 0.5, 5, 0.06), Stage(300, 3.0, 0.25, 5, 0.03), Stage(500, 1.5, 0.125, 5, 0.015)
_FINE = Stage(5000, 1.5, 0.06, 12, 0.01)
# Errors of this many standard deviations have a quarter of the weight.
_ROBUST = 3.0
# Keeps a direction that the surfaces leave free where it started.
_DAMPING = 1e-3
# The points keep their partners until they have moved this far, since few would change, and to a like plane.
STALE = 0.1


def converge(source: Surface, target: Surface, poses: list[np.ndarray]) -> list[np.ndarray]:
    """Bring poses that are several voxels off close enough to compare."""
    stages = [(_sample(source, source.balanced_sample(stage.points)), stage) for stage in _COARSE]
    return together(*(partial(_run_stages, stages, target, pose) for pose in poses)) if poses else []


def polish(source: Surface, target: Surface, pose: np.ndarray) -> np.ndarray:
    return _run_stages([(_sample(source, source.reliable_sample(_FINE.points)), _FINE)], target, pose)


def refine(source: Surface, target: Surface, guess: np.ndarray) -> np.ndarray:
    [rough] = converge(source, target, [guess])
    return polish(source, target, rough)


def patch_moments(source: Surface, target: Surface, pose: np.ndarray, patches: int) -> tuple[np.ndarray, int]:
    """What `_add_moments` gives for each patch of the source, and how many points match."""
    moments, pose = np.zeros((patches, 7, 7)), np.array(pose, float, order='C')
    sample = _sample(source, source.reliable_sample(_FINE.points))
    partners = _partners(sample[0], target.tree, pose, _FINE.reach)
    return moments, _add_moments(sample, target.arrays, partners, pose, _FINE.noise, moments)


def _sample(surface: Surface, rows: np.ndarray) -> Sample:
    normals = surface.normals.take(rows, axis=0) * surface.reliability[rows, None]
    return surface.points.take(rows, axis=0), normals, surface.spreads[rows, 0]


def _run_stages(stages: list[tuple[Sample, Stage]], target: Surface, pose: np.ndarray) -> np.ndarray:
    pose = np.array(pose, float, order='C')
    for sample, stage in stages:
        _align(sample, target.arrays, pose, stage)
    return pose


@kernel
def _align(sample: Sample, target: Arrays, pose: np.ndarray, stage: Stage) -> None:
    points = sample[0]
    units = np.ones(6)  # A turn is measured by how far it moves the points.
    units[3:] = np.sqrt((points * points).sum() / max(1, len(points))) + 1e-9
    system = np.empty((6, 7))
    step = system[:, 6]
    partners, moved = np.empty(0, np.int64), np.inf
    for _ in range(stage.steps):
        if moved > STALE:
            partners, moved = _partners(points, target[0], pose, stage.reach), 0.0
        moments = np.zeros((1, 7, 7))
        _add_moments(sample, target, partners, pose, stage.noise, moments)
        for a in range(6):
            system[a, 6] = -moments[0, a, 6] / units[a]
            for b in range(6):
                system[a, b] = moments[0, a, b] / (units[a] * units[b])
            system[a, a] += _DAMPING * (moments[0, 0, 0] + moments[0, 1, 1] + moments[0, 2, 2]) + 1e-9
        eliminate(system)  # `np.linalg.solve` adds seconds to the compilation.
        apply_step(pose, step, units[3])
        length = np.sqrt((step * step).sum())
        if length < stage.settled:
            break
        moved += length


@vectorised
def _partners(points: np.ndarray, tree: KdTree, pose: np.ndarray, reach: float) -> np.ndarray:
    partners, stack = np.empty(len(points), np.int64), new_stack()
    for i in range(len(points)):
        x, y, z = turn(pose, points, i)
        partners[i] = closest(tree, x + pose[0, 3], y + pose[1, 3], z + pose[2, 3], reach, stack)
    return partners


@vectorised
def _add_moments(
    sample: Sample, target: Arrays, partners: np.ndarray, pose: np.ndarray, noise: float, moments: np.ndarray
) -> int:
    """Add each point's weighted products of (Jacobian, error) to the 7x7 matrix of its part of the sample.

    Returns how many points found a partner.
    """
    (points, normals, thickness), (tree, target_normals, target_reliability, target_spreads) = sample, target
    targets, matches = tree.points, 0
    for i in range(len(points)):
        # Steps turn about the source's origin, which is its middle.
        ax, ay, az = turn(pose, points, i)
        x, y, z = ax + pose[0, 3], ay + pose[1, 3], az + pose[2, 3]
        j = partners[i]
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
        variance = noise**2 + thickness[i] ** 2 + target_spreads[j, 0] ** 2
        weight = cosine * trust / variance / (1 + error * error / (_ROBUST**2 * variance)) ** 2
        matches += 1
        row = nx, ny, nz, ay * nz - az * ny, az * nx - ax * nz, ax * ny - ay * nx, error
        patch = i * len(moments) // len(points)
        for a in range(7):
            for b in range(7):
                moments[patch, a, b] += weight * row[a] * row[b]
    return matches


@inlined
def turn(pose: np.ndarray, vectors: np.ndarray, i: int) -> tuple[float, float, float]:
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@kernel
def apply_step(pose: np.ndarray, step: np.ndarray, radius: float) -> None:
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
