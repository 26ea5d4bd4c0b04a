"""The shape of each point's neighbourhood."""

from typing import Any

import numpy as np

from robust_perception.compiled import in_chunks, inlined, vectorised
from robust_perception.kernels import lanes
from robust_perception.scans.kd_tree import KdTree, gather, offset_from, point_at, runs
from robust_perception.scans.plane_fit import add_scatter, eigenvalues, no_scatter, null_vector, scatter_of

_NEIGHBOURS = 16
_FEWEST_NEIGHBOURS = 5
# In voxels: enough on a fully sampled surface, so it is tried first.
_NEAR = 3.0
_MOST_GUESSES = 24


def estimate_normals(tree: KdTree, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals of either sign, and the standard deviations along the principal axes, least first.

    Both are zero where a point has too few neighbours.
    """
    normals, spreads = np.zeros_like(tree.points), np.zeros_like(tree.points)
    rows = np.arange(len(normals))
    breaks = runs(tree, rows)

    def fit(start: int, stop: int) -> None:
        _fit_planes(tree, float(reach), rows, breaks[start : stop + 1], normals, spreads)

    in_chunks(fit, len(breaks) - 1, max(100, len(breaks) // 64))
    return normals, spreads


@vectorised
def _fit_planes(
    tree: KdTree, reach: float, rows: np.ndarray, breaks: np.ndarray, normals: np.ndarray, spreads: np.ndarray
) -> None:
    """Uses up `rows`, where each run keeps the points that have not found their neighbours yet."""
    points, room = tree.points, len(tree.points) + lanes.WIDTH
    found, squares = np.empty(room, np.int64), np.empty(room, np.float32)
    offsets = np.empty((3, room), np.float32)
    limit, is_sparse = np.float32(_NEAR), False
    start, stop = breaks[0], breaks[-1]
    scatters = np.zeros((6, stop - start))
    for run in range(len(breaks) - 1):
        first, left = breaks[run], breaks[run + 1] - breaks[run]
        within = reach if is_sparse else min(_NEAR, reach)
        while left:
            count = gather(tree, rows[first : first + left], within, found, offsets)
            origin = point_at(points, rows[first])
            waiting, left = left, 0
            for index in range(first, first + waiting):
                i = rows[index]
                centre = offset_from(origin, points, i)
                for j in range(0, count, lanes.WIDTH):
                    dx, dy, dz = _offsets(offsets, j, centre)
                    lanes.store(squares, (j,), dx * dx + dy * dy + dz * dz)
                near = _count_below(squares, count, np.float32(within * within))
                if near < _NEIGHBOURS and within < reach:
                    rows[first + left], left = i, left + 1
                elif near >= _FEWEST_NEIGHBOURS:
                    limit = _limit_of_nearest(squares, count, np.float32(within * within), near, limit)
                    sums = no_scatter()
                    for j in range(0, count, lanes.WIDTH):
                        dx, dy, dz = _offsets(offsets, j, centre)
                        sums = add_scatter(sums, lanes.load(squares, (j,)) < limit, dx, dy, dz)
                    for entry, value in enumerate(scatter_of(sums)[2]):
                        scatters[entry, i - start] = value
            within = reach
        is_sparse = bool(limit > _NEAR**2)
    _principal_axes(scatters)
    for i in range(start, stop):
        for axis in range(3):
            normals[i, axis], spreads[i, axis] = scatters[axis, i - start], scatters[3 + axis, i - start]


@vectorised
def _principal_axes(scatters: np.ndarray) -> None:
    """Replace each column by its normal and its spreads. In a loop of its own this is SIMD."""
    xx, xy, xz, yy, yz, zz = scatters[0], scatters[1], scatters[2], scatters[3], scatters[4], scatters[5]
    for i in range(len(xx)):
        least, middle, most = eigenvalues(xx[i], xy[i], xz[i], yy[i], yz[i], zz[i])
        xx[i], xy[i], xz[i] = null_vector(xx[i] - least, xy[i], xz[i], yy[i] - least, yz[i], zz[i] - least)
        yy[i], yz[i], zz[i] = np.sqrt(max(0.0, least)), np.sqrt(max(0.0, middle)), np.sqrt(max(0.0, most))


@inlined
def _offsets(offsets: np.ndarray, first: int, centre: Any) -> tuple[Any, Any, Any]:
    return (
        lanes.load(offsets, (0, first)) - centre[0],
        lanes.load(offsets, (1, first)) - centre[1],
        lanes.load(offsets, (2, first)) - centre[2],
    )


@inlined
def _count_below(squares: np.ndarray, count: int, limit: Any) -> Any:
    below = lanes.filled(0)
    for j in range(0, count, lanes.WIDTH):
        below += lanes.load(squares, (j,)) < limit
    return lanes.total(below)


@inlined
def _limit_of_nearest(squares: np.ndarray, count: int, high: Any, below_high: Any, guess: Any) -> Any:
    """A squared distance that holds the nearest points. Counting is SIMD, where sorting is not."""
    low, below_low = np.float32(0), np.float32(0)
    for _ in range(_MOST_GUESSES):
        if below_high <= _NEIGHBOURS:
            break
        if not low < guess < high:  # On a surface the count grows as the squared distance.
            guess = low + (high - low) * np.float32((_NEIGHBOURS - below_low) / (below_high - below_low))
        below = _count_below(squares, count, guess)
        if below < _NEIGHBOURS:
            low, below_low = guess, below
        else:
            high, below_high = guess, below
    return high
