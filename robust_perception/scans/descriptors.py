"""Keypoints, each described by a spin image of the surfaces around it.

The image is binned by distance from an axis and height along it. Each bin holds how much surface
faces along the axis, towards it, and around it. The axis is up where that is known, which tells
far more apart than a descriptor that must hold under any rotation, and otherwise the normal.
Nothing depends on the sign of a normal, so no viewpoint is needed and maps are described like scans.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from robust_perception.compiled import in_chunks, inlined, vectorised
from robust_perception.kernels import lanes
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.kd_tree import KdTree, build_tree, gather, offset_from, point_at, runs
from robust_perception.scans.surface import Surface

# Lengths are in voxels.
KEYPOINT_SPACING = 2.5
_RADIUS_UPRIGHT, _RADIUS_FREE = 20.0, 15.0
_RINGS, _LAYERS, _FACINGS = 5, 7, 3
_LEVEL_COSINE = 0.9
_F = np.float32


class Features(NamedTuple):
    keypoints: np.ndarray
    descriptors: np.ndarray
    """Of unit length, so that a dot product compares two."""


def describe(surface: Surface, up: np.ndarray | None, limit: int) -> Features:
    centres, cells = downsample(surface.points, KEYPOINT_SPACING)
    normals = np.empty_like(centres)
    normals[cells] = surface.normals
    tree, order = build_tree(centres)
    normals = normals[order]

    if up is None:
        rows = np.flatnonzero(normals.any(axis=1))
    else:  # Rings on the ground match each other wherever the sensor stands.
        rows = np.flatnonzero(normals.any(axis=1) & (np.abs(np.einsum('ij,j', normals, up)) < _LEVEL_COSINE))
    if len(rows) > limit:
        rows = rows[np.arange(limit) * len(rows) // limit]
    axes = normals[rows] if up is None else np.tile(up, (len(rows), 1))
    radius = _RADIUS_FREE if up is None else _RADIUS_UPRIGHT
    descriptors = np.empty((len(rows), _RINGS * _LAYERS * _FACINGS), np.float32)
    breaks, axes, normals = runs(tree, rows), axes.astype(np.float32), normals.astype(np.float32)

    def spin(start: int, stop: int) -> None:
        _spin(tree, normals, rows, breaks[start : stop + 1], axes, radius, up is None, descriptors)

    in_chunks(spin, len(breaks) - 1, max(25, len(breaks) // 64))
    return Features(tree.points[rows], descriptors)


@vectorised
def _spin(
    tree: KdTree,
    normals: np.ndarray,
    keypoints: np.ndarray,
    breaks: np.ndarray,
    axes: np.ndarray,
    radius: float,
    orient: bool,
    descriptors: np.ndarray,
) -> None:
    points, room = tree.points, len(tree.points) + lanes.WIDTH
    rows, offsets, facings = np.empty(room, np.int64), np.empty((3, room), _F), np.empty((3, room), _F)
    places, image = np.empty((5, room), _F), np.empty((_RINGS * _LAYERS, 2, lanes.WIDTH), _F)
    for run in range(len(breaks) - 1):
        run_rows = keypoints[breaks[run] : breaks[run + 1]]
        count, origin = gather(tree, run_rows, radius, rows, offsets), point_at(points, run_rows[0])
        for j in range(count):
            for axis in range(3):
                facings[axis, j] = normals[rows[j], axis]
        for k in range(breaks[run], breaks[run + 1]):
            centre, direction = offset_from(origin, points, keypoints[k]), point_at(axes, k)
            _place(offsets, facings, count, centre, direction, _F(radius), orient, places)
            _deposit(places, count, rows, image)
            _normalise(image, descriptors[k])


@vectorised
def _place(
    offsets: np.ndarray,
    facings: np.ndarray,
    count: int,
    centre: Any,
    axis: Any,
    radius: Any,
    orient: bool,
    places: np.ndarray,
) -> None:
    """Each point's ring, negative if out of reach, its layer, and its share of each facing."""
    ax, ay, az = axis
    if orient:  # Towards the side that holds more of the neighbourhood.
        side = _F(0)
        for j in range(count):
            x, y, z = offsets[0, j] - centre[0], offsets[1, j] - centre[1], offsets[2, j] - centre[2]
            side += (x * ax + y * ay + z * az) * _F(x * x + y * y + z * z < radius * radius)
        if side < 0:
            ax, ay, az = -ax, -ay, -az
    for j in range(count):
        x, y, z = offsets[0, j] - centre[0], offsets[1, j] - centre[1], offsets[2, j] - centre[2]
        nx, ny, nz = facings[0, j], facings[1, j], facings[2, j]
        square, height, along = x * x + y * y + z * z, x * ax + y * ay + z * az, nx * ax + ny * ay + nz * az
        aside, outward = max(square - height * height, _F(1e-6)), nx * x + ny * y + nz * z - along * height
        towards = min(_F(1), outward * outward / aside)
        rise = height / radius
        if orient:  # Along a normal most neighbours lie near height 0, so the layers are thinner there.
            rise = np.copysign(np.sqrt(abs(rise)), rise)
        places[0, j] = np.sqrt(aside) * (_F(_RINGS - 1) / radius) if square < radius * radius else _F(-1)
        places[1, j] = (_F(1) + rise) * _F((_LAYERS - 1) / 2)
        places[2, j], places[3, j] = along * along, towards
        places[4, j] = max(_F(0), nx * nx + ny * ny + nz * nz - along * along - towards)


@vectorised
def _deposit(places: np.ndarray, count: int, near: np.ndarray, image: np.ndarray) -> None:
    """Share each point between the four nearest bins, so that a small shift changes the image a little.

    Each cell of `image` sums what goes to its inner and its outer ring: four lanes for the lower layer's
    facings, and four for the upper's.
    """
    kept = uint64(0)
    for j in range(count):
        near[kept] = j
        kept += uint64(places[0, j] >= 0)
    image[:] = 0
    is_upper = lanes.counting() > 3
    facing = lanes.counting() - 4 * is_upper
    for index in range(kept):
        j = uint64(near[index])
        ring, layer = np.int32(places[0, j]), np.int32(places[1, j])
        outer, upper, cell = places[0, j] - _F(ring), places[1, j] - _F(layer), ring * _LAYERS + layer
        shares = lanes.where(facing < 1, places[2, j], lanes.where(facing < 2, places[3, j], places[4, j]))
        shares = shares * lanes.where(is_upper, upper, _F(1) - upper)
        lanes.store(image, (cell, 0, 0), lanes.load(image, (cell, 0, 0)) + shares * (_F(1) - outer))
        lanes.store(image, (cell, 1, 0), lanes.load(image, (cell, 1, 0)) + shares * outer)


@inlined
def _normalise(image: np.ndarray, descriptor: np.ndarray) -> None:
    """Outer rings are larger, and the square root keeps one big wall from drowning the details."""
    total, index = _F(1e-18), 0
    for ring in range(_RINGS):
        for layer in range(_LAYERS):
            cell = ring * _LAYERS + layer
            for facing in range(_FACINGS):
                share = image[cell, 0, facing] + _F(layer > 0) * image[cell - 1, 0, 4 + facing]
                if ring:
                    share += image[cell - _LAYERS, 1, facing]
                    share += _F(layer > 0) * image[cell - _LAYERS - 1, 1, 4 + facing]
                descriptor[index] = max(_F(0), share) / _F(ring + 1)
                total, index = total + descriptor[index], index + 1
    for index in range(len(descriptor)):
        descriptor[index] = np.sqrt(descriptor[index] / total)
