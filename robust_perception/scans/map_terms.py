"""The terms of point-to-plane ICP in a local map. Lengths are in voxels.

Tables have a column for each point of the sample, so that sums over the points are SIMD.
"""

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.scans.local_map import (
    OFFSET,
    THICKNESS,
    TILT,
    WIDTH,
    Blocks,
    closest,
    facing,
    fit_planes,
    flatness,
    is_lasting,
    point_of,
    roundness,
    tilt_of,
)
from robust_perception.scans.refinement import turn

# Errors of this many standard deviations have a quarter of the weight.
_ROBUST = 2.0
ERROR, BY_TILT, WEIGHT, TRUST, IS_LASTING, LEVER = range(6, 12)
"""The rows of the terms, after the derivatives of the error by a step."""
# The rows of the partners, after their normals.
_LEVEL, _TILTED, _ROUNDNESS, _ROUGHNESS, _FLATNESS, _LASTS = range(3, 9)


@kernel
def partners_of(
    blocks: Blocks, sample: np.ndarray, pose: np.ndarray, reach: float, travel: float
) -> np.ndarray:
    """The map's nearest plane to each point. All zero where there is none."""
    queries, found = np.empty((len(sample), 3)), np.empty((len(sample), 2), np.int64)
    for i in range(len(sample)):
        for axis, lever in enumerate(turn(pose, sample, i)):
            queries[i, axis] = lever + pose[axis, 3]
    closest(blocks, queries, reach, found)
    fit_planes(blocks, found)
    partners, (_, corners, _, _, points, planes, _) = np.zeros((_LASTS + 1, len(sample))), blocks
    for i in range(len(sample)):
        row, place = found[i, 0], found[i, 1]
        if row < 0 or planes[row, place, WIDTH] == 0:
            continue
        # The point is true to a curved surface but noisy, and its neighbours' plane is the reverse.
        level, tilted = 0.5 * planes[row, place, OFFSET], 0.0
        for axis, coordinate in enumerate(point_of(corners, points, row, place)):
            partners[axis, i] = planes[row, place, axis]
            level += partners[axis, i] * coordinate
            tilted += partners[axis, i] * points[row, TILT + axis, place]
        partners[_LEVEL, i], partners[_TILTED, i], partners[_ROUNDNESS, i] = (
            level,
            tilted,
            roundness(planes, row, place),
        )
        partners[_ROUGHNESS, i] = 2 * planes[row, place, THICKNESS] ** 2
        partners[_FLATNESS, i] = flatness(planes, row, place)
        partners[_LASTS, i] = is_lasting(points, row, place, travel)
    return partners


@vectorised
def terms_of(partners: np.ndarray, sample: np.ndarray, pose: np.ndarray, noise: float) -> np.ndarray:
    terms = np.empty((LEVER + 3, len(sample)))
    for i in range(len(sample)):
        ax, ay, az = lever = turn(pose, sample, i)
        nx, ny, nz = normal = partners[0, i], partners[1, i], partners[2, i]
        u, v, w = tilt_of(sample[i, 0], sample[i, 1], sample[i, 2])
        error, by_tilt = -partners[_LEVEL, i], -partners[_TILTED, i]
        for axis in range(3):
            terms[axis, i], terms[LEVER + axis, i] = normal[axis], lever[axis]
            error += normal[axis] * (lever[axis] + pose[axis, 3])
            by_tilt += normal[axis] * (pose[axis, 0] * u + pose[axis, 1] * v + pose[axis, 2] * w)
        terms[3, i], terms[4, i], terms[5, i] = ay * nz - az * ny, az * nx - ax * nz, ax * ny - ay * nx
        precision = 1 / (noise**2 + partners[_ROUGHNESS, i])
        robust = 1 + error * error * precision / _ROBUST**2
        trust = (partners[_ROUNDNESS, i] * facing(normal, lever) / robust) ** 2
        terms[ERROR, i], terms[BY_TILT, i], terms[WEIGHT, i] = error, by_tilt, trust * precision
        terms[TRUST, i], terms[IS_LASTING, i] = trust * partners[_FLATNESS, i], partners[_LASTS, i]
    return terms


@vectorised
def products(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sums of the products of its rows."""
    sums = np.empty((len(table), len(table)))
    for a in range(len(table)):
        for b in range(a + 1):
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * table[a, i] * table[b, i]
            sums[a, b] = sums[b, a] = total
    return sums


@vectorised
def motion_of(terms: np.ndarray) -> np.ndarray:
    """The mean square of how far a step moves the trusted points."""
    motion, scatter = np.eye(6), products(terms[LEVER:], terms[TRUST])
    total = 1e-9
    for i in range(terms.shape[1]):
        total += terms[TRUST, i]
    for a in range(3):
        b, c, middle = (a + 1) % 3, (a + 2) % 3, 0.0
        for i in range(terms.shape[1]):
            middle += terms[TRUST, i] * terms[LEVER + c, i]
        motion[a, 3 + b] = motion[3 + b, a] = middle / total
        motion[b, 3 + a] = motion[3 + a, b] = -middle / total
        motion[3 + a, 3 + a] += (scatter[b, b] + scatter[c, c]) / total
        motion[3 + a, 3 + b] = motion[3 + b, 3 + a] = -scatter[a, b] / total
    return motion


@vectorised
def trust_facing(terms: np.ndarray, steps: np.ndarray, weak: np.ndarray) -> np.ndarray:
    """For each weak step, that of the points whose planes it meets within 45 degrees."""
    counts = np.full(len(steps), np.inf)
    for k in range(len(steps)):
        if not weak[k]:
            continue
        u, v, w, a, b, c = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4], steps[k, 5]
        count = 0.0
        for i in range(terms.shape[1]):
            x, y, z = terms[LEVER, i], terms[LEVER + 1, i], terms[LEVER + 2, i]
            dx, dy, dz = u + b * z - c * y, v + c * x - a * z, w + a * y - b * x
            across = terms[0, i] * dx + terms[1, i] * dy + terms[2, i] * dz
            count += terms[TRUST, i] * (2 * across * across > dx * dx + dy * dy + dz * dz)
        counts[k] = count
    return counts


@vectorised
def patch_products(terms: np.ndarray, order: np.ndarray, patches: int) -> np.ndarray:
    """The normal equations of each of so many equal runs of the points in this order."""
    sums = np.zeros((patches, ERROR + 1, ERROR + 1))
    for rank, i in enumerate(order):
        patch = rank * patches // len(order)
        row = terms[0, i], terms[1, i], terms[2, i], terms[3, i], terms[4, i], terms[5, i], terms[ERROR, i]
        weight = terms[WEIGHT, i]
        for a in range(ERROR + 1):
            for b in range(ERROR + 1):
                sums[patch, a, b] += weight * row[a] * row[b]
    return sums
