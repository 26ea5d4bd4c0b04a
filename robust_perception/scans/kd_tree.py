"""A k-d tree that kernels can search, so that no table of neighbours passes through Python.

The tree is complete: node i has children 2i + 1 and 2i + 2, and each leaf is a run of `points`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from robust_perception.compiled import in_chunks, inlined, kernel, vectorised

_LEAF_SIZE = 16
_MAX_DEPTH = 64
# Gathered points are padded to a multiple of this with far ones, so that loops over them are all SIMD.
LANES, _FAR = 32, 1e9
# Offsets from further than this would lose precision as float32.
_LONGEST_RUN = 64.0


class KdTree(NamedTuple):
    points: np.ndarray
    axes: np.ndarray
    cuts: np.ndarray
    leaf_starts: np.ndarray


def build_tree(points: np.ndarray) -> tuple[KdTree, np.ndarray]:
    """The tree, and for each of its points the row that it came from."""
    leaves = 1 << max(0, (len(points) - 1) // _LEAF_SIZE).bit_length()
    leaf_starts = np.arange(leaves + 1) * len(points) // leaves
    tree = KdTree(
        np.array(points, float, order='C'), np.zeros(leaves - 1, np.int64), np.zeros(leaves - 1), leaf_starts
    )
    order = np.arange(len(points))
    _build(tree, order)
    return tree, order


def nearest(tree: KdTree, queries: np.ndarray, reach: float) -> np.ndarray:
    """The row of each query's nearest point, or -1 where none is within reach."""
    queries, rows = np.ascontiguousarray(queries), np.empty(len(queries), np.int64)
    in_chunks(lambda a, b: _nearest(tree, queries[a:b], float(reach), rows[a:b]), len(queries), 4000)
    return rows


@kernel
def _build(tree: KdTree, order: np.ndarray) -> None:
    points = tree.points
    first_of_level, span = 0, len(tree.leaf_starts) - 1
    for node in range(len(tree.axes)):
        if node > 2 * first_of_level:
            first_of_level, span = node, span // 2
        leaf = (node - first_of_level) * span
        start, stop = tree.leaf_starts[leaf], tree.leaf_starts[leaf + span]
        middle, widest = tree.leaf_starts[leaf + span // 2], -1.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for i in range(start, stop, 1 + (stop - start) // 32):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            if high - low > widest:
                tree.axes[node], widest = axis, high - low
        _partition(points, order, tree.axes[node], start, stop - 1, middle)
        tree.cuts[node] = points[middle, tree.axes[node]]


@inlined
def _partition(points: np.ndarray, order: np.ndarray, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: leave nothing larger before `middle` and nothing smaller after it."""
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(3):
                    points[i, a], points[j, a] = points[j, a], points[i, a]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@kernel
def new_stack() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(_MAX_DEPTH, np.uint64), np.empty(_MAX_DEPTH), np.empty(3)


@inlined
def closest(
    tree: KdTree, x: float, y: float, z: float, reach: float, stack: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> int:
    """The row of the nearest point, or -1. Unsigned indices spare numba's test for negative ones."""
    points, axes, cuts, leaf_starts = tree
    nodes, gaps, query = stack
    query[0], query[1], query[2] = x, y, z
    one, inner, node, depth = uint64(1), uint64(len(axes)), uint64(0), uint64(0)
    best, limit = -1, reach * reach
    while True:
        while node < inner:
            offset = query[uint64(axes[node])] - cuts[node]
            nodes[depth], gaps[depth] = node + node + one + uint64(offset < 0), offset * offset
            depth += uint64(offset * offset < limit)
            node = node + node + one + uint64(offset >= 0)
        for i in range(uint64(leaf_starts[node - inner]), uint64(leaf_starts[node - inner + one])):
            square = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + (points[i, 2] - z) ** 2
            best, limit = int(np.int64(i)) if square < limit else best, min(limit, square)
        while depth and gaps[depth - one] >= limit:
            depth -= one
        if not depth:
            return best
        depth -= one
        node = nodes[depth]


@vectorised
def _nearest(tree: KdTree, queries: np.ndarray, reach: float, out: np.ndarray) -> None:
    stack = new_stack()
    for i in range(len(queries)):
        out[i] = closest(tree, queries[i, 0], queries[i, 1], queries[i, 2], reach, stack)


@kernel
def runs(tree: KdTree, rows: np.ndarray) -> np.ndarray:
    """The bounds of the runs of close points among ascending rows. A run can share one `gather`."""
    points, leaf_starts = tree.points, tree.leaf_starts
    breaks, count, leaf, first = np.empty(len(rows) + 1, np.int64), 0, 0, 0
    for index, row in enumerate(rows):
        apart = row >= leaf_starts[leaf]
        for axis in range(3):
            apart |= abs(points[row, axis] - points[first, axis]) > _LONGEST_RUN
        while row >= leaf_starts[leaf]:
            leaf += 1
        if apart:
            breaks[count], count, first = index, count + 1, row
    breaks[count] = len(rows)
    return breaks[: count + 1]


@kernel
def gather(tree: KdTree, run: np.ndarray, reach: float, rows: np.ndarray, offsets: np.ndarray) -> int:
    """The points in the box of a run of rows, grown by `reach`. Returns their count, padded to `LANES`.

    `rows` gets their rows, and the float32 (3, n) `offsets` their places from the run's first point.
    Both need room for all the tree's points and `LANES` more.
    """
    points, axes, cuts, leaf_starts = tree
    box, nodes = np.empty((2, 3)), np.empty(_MAX_DEPTH, np.int64)
    for axis in range(3):
        low = high = points[run[0], axis]
        for row in run:
            low, high = min(low, points[row, axis]), max(high, points[row, axis])
        box[0, axis], box[1, axis] = low - reach, high + reach
    x0, y0, z0, x1, y1, z1 = box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2]
    ox, oy, oz = point_at(points, run[0])
    nodes[0], depth, found = 0, 1, uint64(0)
    while depth:
        depth -= 1
        node = nodes[depth]
        if node < len(axes):
            nodes[depth] = 2 * node + 2
            depth += box[1, axes[node]] >= cuts[node]
            nodes[depth] = 2 * node + 1
            depth += box[0, axes[node]] <= cuts[node]
            continue
        for i in range(uint64(leaf_starts[node - len(axes)]), uint64(leaf_starts[node - len(axes) + 1])):
            x, y, z = points[i, 0], points[i, 1], points[i, 2]
            rows[found], offsets[0, found], offsets[1, found], offsets[2, found] = i, x - ox, y - oy, z - oz
            found += uint64((x >= x0) & (x <= x1) & (y >= y0) & (y <= y1) & (z >= z0) & (z <= z1))
    count = int(np.int64(found))
    while count % LANES:
        rows[count], offsets[0, count], offsets[1, count], offsets[2, count] = 0, _FAR, _FAR, _FAR
        count += 1
    return count


@inlined
def point_at(points: np.ndarray, row: int) -> tuple[float, float, float]:
    return points[row, 0], points[row, 1], points[row, 2]


@inlined
def offset_from(origin: tuple[float, float, float], points: np.ndarray, row: int) -> tuple[Any, Any, Any]:
    """In float32, as `gather` gives them."""
    x, y, z = point_at(points, row)
    return np.float32(x - origin[0]), np.float32(y - origin[1]), np.float32(z - origin[2])
