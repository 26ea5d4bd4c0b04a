"""The space that a scan saw through, as a range image about its frame's origin. Lengths are in voxels."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import inlined, kernel
from robust_perception.scans.surface import Surface

# Pixels of 1.5 degrees: coarse enough that a 16-beam sensor leaves at most one row between beams.
_ROWS, _COLUMNS = 120, 240
# A point counts as seen through only if it is clearly in front: by this share of the range, plus voxels.
_RANGE_SHARE, _MARGIN = 0.05, 2.0
# One view hides nothing behind its own walls, except within a pixel of their edges.
_BEHIND, _MOST_HIDDEN = 3.0, 0.3


class FreeSpace(NamedTuple):
    viewpoint: np.ndarray
    clear_ranges: np.ndarray
    """How far each direction is known to be empty. 0 where nothing is known."""


UNKNOWN = FreeSpace(np.zeros(3), np.zeros((_ROWS, _COLUMNS)))


def free_space(surface: Surface) -> FreeSpace:
    """UNKNOWN for a cloud that cannot be one view from its origin, such as a map."""
    viewpoint = -surface.origin / surface.voxel
    ranges, hidden = _render(surface.points - viewpoint, surface.normals, surface.flat)
    if hidden > _MOST_HIDDEN:
        return UNKNOWN

    def shifted(image: np.ndarray, axis: int) -> list[np.ndarray]:
        return [np.roll(image, step, axis) for step in (-1, 0, 1)]

    # The nearest return around each pixel, trusted on a beam or between two.
    below, level, above = shifted(np.minimum.reduce(shifted(ranges, 1)), 0)
    seen = np.isfinite(level) | (np.isfinite(below) & np.isfinite(above))
    nearest = np.minimum.reduce([below, level, above])
    return FreeSpace(viewpoint, np.where(seen, (1 - _RANGE_SHARE) * nearest - _MARGIN, 0.0))


@inlined
def is_free(space: FreeSpace, x: float, y: float, z: float) -> bool:
    distance, row, column = _project(x - space.viewpoint[0], y - space.viewpoint[1], z - space.viewpoint[2])
    return distance < space.clear_ranges[row, column]


@inlined
def _project(x: float, y: float, z: float) -> tuple[float, int, int]:
    distance = np.sqrt(x * x + y * y + z * z)
    row = int((np.arcsin(z / (distance * (1 + 1e-12) + 1e-12)) / np.pi + 0.5) * _ROWS)
    column = int((np.arctan2(y, x) / (2 * np.pi) + 0.5) * _COLUMNS)
    return distance, min(row, _ROWS - 1), column % _COLUMNS


@kernel
def _render(points: np.ndarray, normals: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, float]:
    """Each pixel's least range, and the share of points that lie behind their pixel's nearest plane."""
    ranges, front = np.full((_ROWS, _COLUMNS), np.inf), np.zeros(_ROWS * _COLUMNS, np.int64)
    pixels = np.empty(len(points), np.int64)
    for i in range(len(points)):
        distance, row, column = _project(points[i, 0], points[i, 1], points[i, 2])
        pixels[i] = row * _COLUMNS + column
        if distance < ranges[row, column]:
            ranges[row, column], front[pixels[i]] = distance, i
    tested = hidden = 0
    for i in range(len(points)):
        j = front[pixels[i]]
        plane = own = 0.0
        for axis in range(3):
            plane, own = plane + normals[j, axis] * points[j, axis], own + normals[j, axis] * points[i, axis]
        tested += flat[j]
        hidden += flat[j] and (own - plane) * np.sign(plane) > _BEHIND
    return ranges, hidden / tested if tested else 1.0
