"""A k-d tree that kernels can search, so that no table of neighbours passes through Python.

The tree is complete: node i has children 2i + 1 and 2i + 2, and each leaf is a run of `points`.

Normals, descriptors, ICP and verification all share one tree. scipy's cannot be searched from a kernel, and
Open3D's functions each build their own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from robust_perception.compiled import in_chunks, inlined, kernel, vectorised
from robust_perception.kernels import lanes

_LEAF_SIZE = 2 * lanes.WIDTH
_MAX_DEPTH = 64
# Gathered points are padded with far ones, so that loops over them are all SIMD.
_FAR = 1e9
# Offsets from further than this would lose precision as float32.
_LONGEST_RUN = 64.0


class KdTree(NamedTuple):
    points: np.ndarray
    axes: np.ndarray
    cuts: np.ndarray
    leaf_starts: np.ndarray
    leaves: np.ndarray
    """The x, y and z of each leaf's points, in float32 from its anchor."""
    anchors: np.ndarray


def build_tree(points: np.ndarray) -> tuple[KdTree, np.ndarray]:
    """The tree, and for each of its points the row that it came from."""
    leaves = 1 << max(0, (len(points) - 1) // _LEAF_SIZE).bit_length()
    leaf_starts = np.arange(leaves + 1) * len(points) // leaves
    tree = KdTree(
        np.array(points, float, order='C'),
        np.zeros(leaves - 1, np.int64),
        np.zeros(leaves - 1),
        leaf_starts,
        np.full((leaves, 3, _LEAF_SIZE), np.inf, np.float32),
        np.zeros((leaves, 3)),
    )
    order = np.arange(len(points))
    _build(tree, order)
    _fill_leaves(tree)
    return tree, order


def nearest(tree: KdTree, queries: np.ndarray, reach: float) -> np.ndarray:
    """The row of each query's nearest point, or -1 where none is within reach."""
    queries, rows = np.ascontiguousarray(queries), np.empty(len(queries), np.int64)
    in_chunks(lambda a, b: _nearest(tree, queries[a:b], float(reach), rows[a:b]), len(queries), 4000)
    return rows


@kernel
def _build(tree: KdTree, order: np.ndarray) -> None:
    points, keys = tree.points.copy(), np.empty(len(order))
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
                low, high = min(low, points[order[i], axis]), max(high, points[order[i], axis])
            if high - low > widest:
                tree.axes[node], widest = axis, high - low
        across = uint64(tree.axes[node])
        for i in range(uint64(start), uint64(stop)):
            keys[i] = points[uint64(order[i]), across]
        tree.cuts[node] = _select(keys, order, start, stop, middle)
    for i in range(len(order)):
        tree.points[i, 0], tree.points[i, 1], tree.points[i, 2] = point_at(points, order[i])


@kernel
def _fill_leaves(tree: KdTree) -> None:
    """The anchor is the point nearest the origin, so that a stray one costs its leaf no precision."""
    points, _, _, leaf_starts, leaves, anchors = tree
    for leaf in range(len(leaves)):
        start, stop, least = leaf_starts[leaf], leaf_starts[leaf + 1], np.inf
        for i in range(start, stop):
            x, y, z = point_at(points, i)
            if x * x + y * y + z * z < least:
                least, anchors[leaf, 0], anchors[leaf, 1], anchors[leaf, 2] = x * x + y * y + z * z, x, y, z
        for i in range(start, stop):
            for axis in range(3):
                leaves[leaf, axis, i - start] = points[i, axis] - anchors[leaf, axis]


@inlined
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, middle: int) -> float:
    """The key that belongs at `middle`, with nothing larger before it and nothing smaller after it."""
    while True:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(keys, order, low, high, pivot, False)
        if split == low:  # The pivot is the least, so its equals are set apart.
            split = _partition(keys, order, low, high, pivot, True)
            if middle < split or split == low:
                return pivot
        low, high = (low, split) if middle < split else (split, high)


@inlined
def _partition(keys: np.ndarray, order: np.ndarray, low: int, high: int, pivot: float, or_equal: bool) -> int:
    """Move the smaller keys to the front. Lomuto's way has no branch to mispredict."""
    split = uint64(low)
    for i in range(uint64(low), uint64(high)):
        key, row = keys[i], order[i]
        keys[i], order[i] = keys[split], order[split]
        keys[split], order[split] = key, row
        split += uint64(key <= pivot if or_equal else key < pivot)
    return int(np.int64(split))


@kernel
def new_stack() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(_MAX_DEPTH, np.uint64), np.empty(_MAX_DEPTH), np.empty(3)


@inlined
def closest(
    tree: KdTree, x: float, y: float, z: float, reach: float, stack: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> int:
    """The row of the nearest point, or -1. Unsigned indices spare numba's test for negative ones."""
    _, axes, cuts, leaf_starts, leaves, anchors = tree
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
        leaf = node - inner
        u, v, w = x - anchors[leaf, 0], y - anchors[leaf, 1], z - anchors[leaf, 2]
        first, second = _squares(leaves, leaf, 0, u, v, w), _squares(leaves, leaf, lanes.WIDTH, u, v, w)
        squares = lanes.where(second < first, second, first)
        square, places = lanes.least(squares), lanes.counting() + lanes.WIDTH * (second < first)
        row = leaf_starts[leaf] + int(lanes.least(lanes.where(square < squares, _LEAF_SIZE, places)))
        best, limit = row if square < limit else best, min(limit, square)
        while depth and gaps[depth - one] >= limit:
            depth -= one
        if not depth:
            return best
        depth -= one
        node = nodes[depth]


@inlined
def _squares(leaves: np.ndarray, leaf: Any, first: int, x: float, y: float, z: float) -> Any:
    dx, dy, dz = offsets_in(leaves, leaf, first, x, y, z)
    return dx * dx + dy * dy + dz * dz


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
    """The points in the box of a run of rows, grown by `reach`. Returns their count, padded to full lanes.

    `rows` gets their rows, and the float32 (3, n) `offsets` their places from the run's first point.
    Both need room for all the tree's points and `lanes.WIDTH` more.
    """
    points, axes, cuts, leaf_starts, _, _ = tree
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
    while count % lanes.WIDTH:
        rows[count], offsets[0, count], offsets[1, count], offsets[2, count] = 0, _FAR, _FAR, _FAR
        count += 1
    return count


@inlined
def offsets_in(
    blocks: np.ndarray, row: int, first: int, x: float, y: float, z: float
) -> tuple[Any, Any, Any]:
    """From a place to a block's points, in lanes from the `first` on. A block has rows for x, y and z."""
    return (
        lanes.load(blocks, (row, 0, first)) - x,
        lanes.load(blocks, (row, 1, first)) - y,
        lanes.load(blocks, (row, 2, first)) - z,
    )


@inlined
def point_at(points: np.ndarray, row: int) -> tuple[float, float, float]:
    return points[row, 0], points[row, 1], points[row, 2]


@inlined
def offset_from(origin: tuple[float, float, float], points: np.ndarray, row: int) -> tuple[Any, Any, Any]:
    """In float32, as `gather` gives them."""
    x, y, z = point_at(points, row)
    return np.float32(x - origin[0]), np.float32(y - origin[1]), np.float32(z - origin[2])
