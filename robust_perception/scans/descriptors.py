"""Keypoints, each described by a spin image of the surfaces around it.

The image is binned by distance from an axis and height along it. Each bin holds how much surface
faces along the axis, towards it, and around it. The axis is up where that is known, which tells
far more apart than a descriptor that must hold under any rotation, and otherwise the normal.
Nothing depends on the sign of a normal, so no viewpoint is needed and maps are described like scans.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel
from robust_perception.scans.kd_tree import KdTree, build_tree, new_stack, search
from robust_perception.scans.surface import Surface
from robust_perception.scans.thinning import thin

# Lengths are in voxels.
KEYPOINT_SPACING = 2.5
_RADIUS_UPRIGHT, _RADIUS_FREE = 20.0, 15.0
_RINGS, _LAYERS, _FACINGS = 5, 7, 3
_LEVEL_COSINE = 0.9
_MOST_NEIGHBOURS = 4096


class Features(NamedTuple):
    keypoints: np.ndarray
    descriptors: np.ndarray
    """Of unit length, so that a dot product compares two."""


def describe(surface: Surface, up: np.ndarray | None, limit: int) -> Features:
    centres, cells = thin(surface.points, KEYPOINT_SPACING)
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
    images = np.zeros((len(rows), _RINGS + 1, _LAYERS + 1, _FACINGS), np.float32)

    def spin(start: int, stop: int) -> None:
        _spin(tree, normals, rows[start:stop], axes[start:stop], radius, up is None, images[start:stop])

    in_chunks(spin, len(rows), 250)
    # Outer rings are larger, and the square root keeps one big wall from drowning the details.
    images = images[:, :_RINGS, :_LAYERS] / np.arange(1, _RINGS + 1, dtype=np.float32)[:, None, None]
    descriptors = np.sqrt(images.reshape(len(rows), _RINGS * _LAYERS * _FACINGS))
    descriptors /= np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-9)
    return Features(tree.points[rows], descriptors)


@kernel
def _spin(
    tree: KdTree,
    normals: np.ndarray,
    keypoints: np.ndarray,
    axes: np.ndarray,
    radius: float,
    orient: bool,
    images: np.ndarray,
) -> None:
    points = tree.points
    rows, squares, stack = np.empty(_MOST_NEIGHBOURS, np.int64), np.empty(_MOST_NEIGHBOURS), new_stack()
    rings, layers = images.shape[1] - 1, images.shape[2] - 1
    for k in range(len(keypoints)):
        px, py, pz = points[keypoints[k], 0], points[keypoints[k], 1], points[keypoints[k], 2]
        ax, ay, az = axes[k, 0], axes[k, 1], axes[k, 2]
        count = search(tree, (px, py, pz), radius, False, rows, squares, stack)
        if orient:  # Towards the side that holds more of the neighbourhood.
            side = 0.0
            for j in rows[:count]:
                side += (points[j, 0] - px) * ax + (points[j, 1] - py) * ay + (points[j, 2] - pz) * az
            if side < 0:
                ax, ay, az = -ax, -ay, -az
        for index in range(count):
            j = rows[index]
            dx, dy, dz = points[j, 0] - px, points[j, 1] - py, points[j, 2] - pz
            nx, ny, nz = normals[j, 0], normals[j, 1], normals[j, 2]
            height = dx * ax + dy * ay + dz * az
            distance = np.sqrt(max(squares[index] - height * height, 1e-9))
            along = nx * ax + ny * ay + nz * az
            towards = min(1.0, ((nx * dx + ny * dy + nz * dz - along * height) / distance) ** 2)
            around = max(0.0, nx * nx + ny * ny + nz * nz - along * along - towards)
            # Along a normal most neighbours lie near height 0, so the layers are thinner there.
            rise = np.sign(height) * np.sqrt(abs(height) / radius) if orient else height / radius
            ring, layer = distance / radius * (rings - 1), (1 + rise) / 2 * (layers - 1)
            _deposit(images, k, ring, layer, (along * along, towards, around))


@inlined
def _deposit(
    images: np.ndarray, k: int, ring: float, layer: float, facing: tuple[float, float, float]
) -> None:
    """Share between the four nearest bins, so that a small shift changes the image a little."""
    r, h = int(ring), int(layer)
    outer, upper = ring - r, layer - h
    for index in range(_FACINGS):
        images[k, r, h, index] += (1 - outer) * (1 - upper) * facing[index]
        images[k, r, h + 1, index] += (1 - outer) * upper * facing[index]
        images[k, r + 1, h, index] += outer * (1 - upper) * facing[index]
        images[k, r + 1, h + 1, index] += outer * upper * facing[index]
