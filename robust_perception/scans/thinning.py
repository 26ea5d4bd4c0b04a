"""One point a voxel."""

import numpy as np

from robust_perception.compiled import kernel


def thin(points: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """The centroid of each occupied voxel, and each point's row among them."""
    cells, count = _cells(np.require(points, float, ['C', 'W']), float(voxel))
    sums = np.column_stack([np.bincount(cells, column, count) for column in points.T])
    return sums / np.bincount(cells, minlength=count)[:, None], cells


@kernel
def _cells(points: np.ndarray, voxel: float) -> tuple[np.ndarray, int]:
    """Number the occupied voxels in order of appearance, through an open-addressed hash table."""
    slots = 16
    while slots < 2 * len(points):
        slots *= 2
    table, keys = np.full(slots, -1, np.int32), np.empty((len(points), 3), np.int64)
    cells, count = np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        # Rounded, so that a floor at height 0 lies inside one layer of voxels and not between two.
        x, y, z = round(points[i, 0] / voxel), round(points[i, 1] / voxel), round(points[i, 2] / voxel)
        slot = (x * 6364136223846793005 + y * 1442695040888963407 + z * 3935559000370003845) >> 30
        while True:
            slot = (slot + 1) & (slots - 1)
            if table[slot] < 0:
                table[slot] = count
                keys[count, 0], keys[count, 1], keys[count, 2] = x, y, z
                count += 1
            cell = table[slot]
            if keys[cell, 0] == x and keys[cell, 1] == y and keys[cell, 2] == z:
                break
        cells[i] = table[slot]
    return cells, count
