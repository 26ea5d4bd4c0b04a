"""A k-d tree that kernels can search, so that no table of neighbours passes through Python.

The tree is complete: node i has children 2i + 1 and 2i + 2, and each leaf is a run of `points`.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel

_LEAF_SIZE = 16
_MAX_DEPTH = 64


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
def new_stack() -> np.ndarray:
    return np.empty((_MAX_DEPTH, 2))


@inlined
def search(
    tree: KdTree,
    query: tuple[float, float, float],
    reach: float,
    keep_nearest: bool,
    rows: np.ndarray,
    squares: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Fill `rows` with points within reach, and `squares` with their squared distances. Returns how many.

    With `keep_nearest` they are the nearest, in order. Otherwise they are the first found.
    """
    points, axes, cuts, leaf_starts = tree
    x, y, z = query
    limit, found, depth = reach * reach, 0, 1
    stack[0, 0], stack[0, 1] = 0, 0.0
    while depth:
        depth -= 1
        node = int(stack[depth, 0])
        if stack[depth, 1] >= limit:
            continue
        while node < len(axes):
            offset = (x if axes[node] == 0 else y if axes[node] == 1 else z) - cuts[node]
            stack[depth, 0], stack[depth, 1] = 2 * node + 1 + (offset < 0), offset * offset
            depth += offset * offset < limit
            node = 2 * node + 2 - (offset < 0)
        for i in range(leaf_starts[node - len(axes)], leaf_starts[node - len(axes) + 1]):
            square = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + (points[i, 2] - z) ** 2
            if square < limit:
                slot = min(found, len(rows) - 1)
                found = slot + 1
                while keep_nearest and slot and squares[slot - 1] > square:
                    rows[slot], squares[slot] = rows[slot - 1], squares[slot - 1]
                    slot -= 1
                rows[slot], squares[slot] = i, square
                if found == len(rows):
                    limit = squares[found - 1] if keep_nearest else 0.0
    return found


@kernel
def _nearest(tree: KdTree, queries: np.ndarray, reach: float, out: np.ndarray) -> None:
    rows, squares, stack = np.empty(1, np.int64), np.empty(1), new_stack()
    for i in range(len(queries)):
        found = search(tree, (queries[i, 0], queries[i, 1], queries[i, 2]), reach, True, rows, squares, stack)
        out[i] = rows[0] if found else -1
