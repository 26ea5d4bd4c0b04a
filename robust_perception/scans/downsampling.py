"""One point a voxel."""

import numpy as np

from robust_perception.compiled import inlined, kernel

_FIRST_SLOTS = 1 << 16


def downsample(points: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """The centroid of each occupied voxel, and each point's row among them."""
    centroids, cells = downsample_to_voxels(points, np.zeros(3), voxel)
    return centroids * voxel, cells


def downsample_to_voxels(
    points: np.ndarray, origin: np.ndarray, voxel: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same, with the centroids in voxels from `origin`."""
    return _downsample(np.require(points, float, ['C', 'W']), origin, float(voxel))


@kernel
def _downsample(points: np.ndarray, origin: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """Number the voxels in order of appearance, through an open-addressed hash table that grows with them."""
    keys, sums = np.empty((len(points), 3), np.int64), np.empty((len(points), 4))
    slots = _FIRST_SLOTS
    while slots > 8 * max(len(points), 1):  # A small table is quicker to clear, and stays in the cache.
        slots //= 2
    table, cells, count = np.full(slots, -1, np.int32), np.empty(len(points), np.int32), 0
    done = 0
    while True:
        for i in range(done, min(len(points), done + len(table) // 2 - count)):
            x, y, z = (
                (points[i, 0] - origin[0]) / voxel,
                (points[i, 1] - origin[1]) / voxel,
                (points[i, 2] - origin[2]) / voxel,
            )
            # Rounded, so that a floor at height 0 lies inside one layer of voxels and not between two.
            a, b, c = int(np.rint(x)), int(np.rint(y)), int(np.rint(z))
            slot = _slot(table, keys, a, b, c)
            if table[slot] < 0:
                table[slot], keys[count, 0], keys[count, 1], keys[count, 2] = count, a, b, c
                sums[count, 0] = sums[count, 1] = sums[count, 2] = sums[count, 3] = 0.0
                count += 1
            cell = cells[i] = table[slot]
            sums[cell, 0] += x
            sums[cell, 1] += y
            sums[cell, 2] += z
            sums[cell, 3] += 1
            done += 1
        if done == len(points):
            break
        if 3 * count > len(table):
            table = np.full(4 * len(table), -1, np.int32)
            for known in range(count):
                table[_slot(table, keys, keys[known, 0], keys[known, 1], keys[known, 2])] = known
    centroids = np.empty((count, 3))
    for known in range(count):
        for axis in range(3):
            centroids[known, axis] = sums[known, axis] / sums[known, 3]
    return centroids, cells


@inlined
def _slot(table: np.ndarray, keys: np.ndarray, a: int, b: int, c: int) -> int:
    """Where this voxel is in the table, or the empty place where it belongs."""
    slot = (a * 6364136223846793005 + b * 1442695040888963407 + c * 3935559000370003845) >> 30
    while True:
        slot = (slot + 1) & (len(table) - 1)
        cell = table[slot]
        if cell < 0 or (keys[cell, 0] == a and keys[cell, 1] == b and keys[cell, 2] == c):
            return slot
