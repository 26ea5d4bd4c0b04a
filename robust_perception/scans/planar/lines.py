"""The line that each point of a 2D scan lies on."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.kernels.lanes import WIDTH
from robust_perception.scans.kd_tree import KdTree, gather

# In voxels. A line is fitted within the first. Beams spread, so the two nearest points count from as far as
# the second, or as the third's share of their range.
_RADIUS, _GAP, _GAP_SHARE = 3.0, 6.0, 0.1
_WIDEST_GAP = 40.0
# The thickness over length that is half a line, and the sine of the angle below which one is seen edge-on.
_THIN, _EDGE_ON = 0.3, 0.05
# Seen closely, a noisy wall is a row of blobs, which would hold a scan along it. So a point that is less of a
# line than the first is fitted again within wider radii, unless it scatters so many times as much as most
# of the points round it: that is a feature.
_CLEAN, _WIDER, _FEATURE, _AROUND = 0.98, (7.0, 15.0), 4.0, 16


@kernel
def line_normals(tree: KdTree, voxel: float, is_view: bool) -> np.ndarray:
    """From 0 to 1 long, for a blob to a line. In a view from the origin they face that."""
    points = tree.points
    normals, scatters = np.zeros((len(points), 2)), np.zeros(len(points))
    rows, offsets = np.empty(len(points) + WIDTH, np.int64), np.empty((3, len(points) + WIDTH), np.float32)
    run = np.empty(1, np.int64)
    for i in range(len(points)):
        distance = np.hypot(points[i, 0], points[i, 1])
        gap, run[0] = min(max(_GAP * voxel, _GAP_SHARE * distance * is_view), _WIDEST_GAP * voxel), i
        found = gather(tree, run, gap, rows, offsets)
        third = _third_nearest(offsets, found)
        if third <= gap * gap:
            limit = max(third * 1.0001, (_RADIUS * voxel) ** 2)
            normals[i, 0], normals[i, 1], scatters[i] = _fitted(offsets, found, limit)
    for i in range(len(points)):
        length, run[0] = np.hypot(normals[i, 0], normals[i, 1]), i
        # Rows of a k-d tree that are close are close in space.
        around = scatters[max(i - _AROUND, 0) : i + _AROUND + 1]
        if 0 < length < _CLEAN and 2 * (around * _FEATURE > scatters[i]).sum() > len(around):
            for radius in _WIDER:
                found = gather(tree, run, radius * voxel, rows, offsets)
                x, y, _ = _fitted(offsets, found, (radius * voxel) ** 2)
                if np.hypot(x, y) > length:
                    normals[i, 0], normals[i, 1], length = x, y, np.hypot(x, y)
                if length >= _CLEAN:
                    break
        if is_view and length:  # The mixed returns behind an edge lie along their beam.
            along = normals[i, 0] * points[i, 0] + normals[i, 1] * points[i, 1]
            facing = along / (length * np.hypot(points[i, 0], points[i, 1]) + 1e-300)
            factor = -np.sign(facing) * min(1.0, (facing / _EDGE_ON) ** 2)
            normals[i, 0], normals[i, 1] = factor * normals[i, 0], factor * normals[i, 1]
    return normals


@kernel
def _third_nearest(offsets: np.ndarray, found: int) -> float:
    """Its squared distance. The point itself is the first."""
    first = second = third = np.inf
    for k in range(found):
        square = np.float64(offsets[0, k]) ** 2 + np.float64(offsets[1, k]) ** 2
        first, second, third = (
            min(first, square),
            min(second, max(first, square)),
            min(third, max(second, square)),
        )
    return third


@kernel
def _fitted(offsets: np.ndarray, found: int, limit: float) -> tuple[float, float, float]:
    """To those within a squared distance: the normal, and the variance along it."""
    n = mx = my = xx = xy = yy = 0.0
    for k in range(found):
        x, y = np.float64(offsets[0, k]), np.float64(offsets[1, k])
        if x * x + y * y <= limit:
            n, mx, my, xx, xy, yy = n + 1, mx + x, my + y, xx + x * x, xy + x * y, yy + y * y
    if n < 3:
        return 0.0, 0.0, 0.0
    mx, my = mx / n, my / n
    xx, xy, yy = xx / n - mx * mx, xy / n - mx * my, yy / n - my * my
    angle, half = np.arctan2(2 * xy, xx - yy) / 2, np.hypot((xx - yy) / 2, xy)
    scatter = ((xx + yy) / 2 - half) * n / (n - 2)  # Two points lie on a line whatever they are on.
    length = 1 / (1 + (scatter / ((xx + yy) / 2 + half + 1e-300) / _THIN**2) ** 2)
    return -length * np.sin(angle), length * np.cos(angle), scatter
