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
# The radius of the patch that a downsampled point stands for: half the diagonal of a voxel's face.
_PATCH = np.sqrt(0.5)
Vector = tuple[float, float, float]


class FreeSpace(NamedTuple):
    viewpoint: np.ndarray
    clear_ranges: np.ndarray
    """How far each direction is known to be empty. 0 where nothing is known."""
    returns: np.ndarray
    """The row of the nearest point in each direction, or -1."""


UNKNOWN = FreeSpace(np.zeros(3), np.zeros((_ROWS, _COLUMNS)), np.full((_ROWS, _COLUMNS), -1, np.int32))


def free_space(surface: Surface) -> FreeSpace:
    """UNKNOWN for a cloud that cannot be one view from its origin, such as a map."""
    viewpoint = -surface.origin / surface.voxel
    ranges, returns, hidden = _render(surface.points - viewpoint, surface.normals, surface.flat)
    # The farther off a cloud is for its width, the fewer pixels it fills, and the less it hides by luck.
    width = np.linalg.norm(np.ptp(surface.points, axis=0))
    if hidden * width > _MOST_HIDDEN * (width - ranges.min()):
        return UNKNOWN
    return FreeSpace(viewpoint, _clear_ranges(ranges), returns)


@kernel
def _clear_ranges(ranges: np.ndarray) -> np.ndarray:
    """From the nearest return around each pixel, trusted on a beam or between two."""
    spread, clear = np.full((_ROWS + 2, _COLUMNS), np.inf), np.empty_like(ranges)
    for row in range(_ROWS):
        for column in range(_COLUMNS):
            around = min(ranges[row, column - 1], ranges[row, column + 1 - _COLUMNS])
            spread[row + 1, column] = min(ranges[row, column], around)
    for row in range(_ROWS):
        for column in range(_COLUMNS):
            below, level, above = spread[row, column], spread[row + 1, column], spread[row + 2, column]
            seen = min(level, max(below, above)) < np.inf
            clear[row, column] = (1 - _RANGE_SHARE) * min(below, level, above) - _MARGIN if seen else 0.0
    return clear


@inlined
def clearance(space: FreeSpace, x: float, y: float, z: float) -> float:
    """How many times as far as this point the space is empty. Over 1, the scan saw through it."""
    distance, row, column = _project(x - space.viewpoint[0], y - space.viewpoint[1], z - space.viewpoint[2])
    return space.clear_ranges[row, column] / (distance + 1e-12)


@inlined
def is_pierced(space: FreeSpace, points: np.ndarray, centre: Vector, normal: Vector) -> bool:
    """Whether a ray to one of the scan's `points` went through this patch of plane, and ended behind it.

    Unlike `clearance`, this holds beside an edge and for a shallow recess, but it needs a true normal.
    """
    (nx, ny, nz), (vx, vy, vz) = normal, (space.viewpoint[0], space.viewpoint[1], space.viewpoint[2])
    x, y, z = centre[0] - vx, centre[1] - vy, centre[2] - vz
    plane, (_, row, column) = nx * x + ny * y + nz * z, _project(x, y, z)
    pierced = False
    for near_row in range(max(row - 1, 0), min(row + 2, _ROWS)):
        for near_column in (column - 1, column, column + 1 - _COLUMNS):
            j = space.returns[near_row, near_column]
            if j >= 0:
                a, b, c = points[j, 0] - vx, points[j, 1] - vy, points[j, 2] - vz
                end = nx * a + ny * b + nz * c
                if (end - plane) * np.sign(plane) > _PATCH:
                    share = plane / end
                    pierced |= (share * a - x) ** 2 + (share * b - y) ** 2 + (share * c - z) ** 2 < _PATCH**2
    return pierced


@inlined
def _project(x: float, y: float, z: float) -> tuple[float, int, int]:
    level = x * x + y * y
    row = int((_angle(z, np.sqrt(level)) / np.pi + 0.5) * _ROWS)
    column = int((_angle(y, x) / (2 * np.pi) + 0.5) * _COLUMNS)
    return np.sqrt(level + z * z), min(max(row, 0), _ROWS - 1), min(max(column, 0), _COLUMNS - 1)


@inlined
def _angle(y: float, x: float) -> float:
    """arctan2 to a quarter of a degree, which is finer than a pixel and much faster."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-300)
    angle = ratio * (np.pi / 4 + 0.273 * (1 - ratio))
    angle = np.pi / 2 - angle if abs(y) > abs(x) else angle
    return np.copysign(np.pi - angle if x < 0 else angle, y)


@kernel
def _render(
    points: np.ndarray, normals: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each pixel's least range and nearest point, and the share of points behind that point's plane."""
    ranges, front = np.full((_ROWS, _COLUMNS), np.inf), np.full(_ROWS * _COLUMNS, -1, np.int32)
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
    return ranges, front.reshape(_ROWS, _COLUMNS), hidden / tested if tested else 1.0
