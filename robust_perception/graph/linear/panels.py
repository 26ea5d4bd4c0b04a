"""Panels, or relaxed supernodes: successive long rows of a factor that have nearly the same blocks.

Nearly all the work on a large graph is in those. Row by row it waits for memory, and as dense tiles it does
not.
"""

import numpy as np
from numba import uint64

from robust_perception.compiled import kernel
from robust_perception.graph.linear.blocks import TILE, multiply_tiles

# In blocks. A shorter row or a lower panel does not repay its packing, and a higher one leaves the cache.
_SHORTEST, _LOWEST, _HIGHEST = 16, 3, 24


@kernel
def panel_end(starts: np.ndarray, poses: np.ndarray, top: int) -> int:
    """The last row of the panel that starts at `top`, which is `top` itself if none does.

    Each row is the parent of the one before, so it has all of that one's later blocks, and few more.
    """
    bottom, length = top, starts[top + 1] - starts[top]
    while length >= _SHORTEST and bottom - top + 1 < _HIGHEST and starts[bottom + 1] - starts[bottom] > 1:
        following = starts[bottom + 1]
        if poses[starts[bottom] + 1] != poses[following] or starts[bottom + 2] - following > 1.25 * length:
            break
        bottom += 1
    return bottom if bottom - top + 1 >= _LOWEST else top


@kernel
def subtract_panel(
    starts: np.ndarray,
    poses: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
    top: int,
    bottom: int,
    slot: np.ndarray,
) -> None:
    """Updates the rows after a finished panel. `slot` has the entry of each pose in the panel's last row."""
    if values.shape[1] == 3:
        _subtract_panel(starts, poses, place, values, top, bottom, slot, (0, 1, 2))
    else:
        _subtract_panel(starts, poses, place, values, top, bottom, slot, (0, 1, 2, 3, 4, 5))


@kernel
def _subtract_panel(
    starts: np.ndarray,
    poses: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
    top: int,
    bottom: int,
    slot: np.ndarray,
    axes: tuple[int, ...],
) -> None:
    size, first = len(axes), starts[bottom] + 1
    width, across = starts[bottom + 1] - first, TILE // size
    tiles = np.zeros(((width + across - 1) // across, size * (bottom + 1 - top), TILE))
    for row in range(top, bottom + 1):
        for entry in range(starts[row] + 1, starts[row + 1]):
            if place[poses[entry]] > bottom:
                column = slot[poses[entry]] - first
                for a in range(size):
                    for b in range(size):
                        tiles[
                            uint64(column // across),
                            uint64(size * (row - top) + a),
                            uint64(size * (column % across) + b),
                        ] = values[uint64(entry), a, b]

    product, cursor = np.zeros((1, TILE, TILE)), np.zeros(across, np.int64)
    for down in range(len(tiles)):
        rows = min(across, width - across * down)
        for i in range(rows):
            cursor[i] = starts[place[poses[first + across * down + i]]]
        for along in range(down, len(tiles)):
            multiply_tiles(product, 0, tiles, down, tiles, along)
            for i in range(rows):
                entry = cursor[i]
                for j in range(i if along == down else 0, min(across, width - across * along)):
                    while poses[uint64(entry)] != poses[uint64(first + across * along + j)]:
                        entry += 1
                    for a in range(size):
                        for b in range(size):
                            values[uint64(entry), a, b] -= product[
                                0, uint64(size * i + a), uint64(size * j + b)
                            ]
                cursor[i] = entry
