"""The shape of each point's neighbourhood."""

from typing import Any

import numpy as np

from robust_perception.compiled import in_chunks, inlined, vectorised
from robust_perception.scans.kd_tree import LANES, KdTree, gather, offset_from, point_at, runs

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
    points, room = tree.points, len(tree.points) + LANES
    found, squares = np.empty(room, np.int64), np.empty(room, np.float32)
    offsets = np.empty((3, room), np.float32)
    xs, ys, zs, limit = offsets[0], offsets[1], offsets[2], np.float32(_NEAR)
    for run in range(len(breaks) - 1):
        first, left, within = breaks[run], breaks[run + 1] - breaks[run], min(_NEAR, reach)
        while left:
            count = gather(tree, rows[first : first + left], within, found, offsets)
            origin = point_at(points, rows[first])
            waiting, left = left, 0
            for index in range(first, first + waiting):
                i = rows[index]
                x, y, z = offset_from(origin, points, i)
                for j in range(count):
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    squares[j] = dx * dx + dy * dy + dz * dz
                near = _count_below(squares, count, np.float32(within * within))
                if near < _NEIGHBOURS and within < reach:
                    rows[first + left], left = i, left + 1
                elif near >= _FEWEST_NEIGHBOURS:
                    limit = _limit_of_nearest(squares, count, np.float32(within * within), near, limit)
                    xx, xy, xz, yy, yz, zz = _scatter(xs, ys, zs, squares, count, limit, (x, y, z))
                    variances = eigenvalues(xx, xy, xz, yy, yz, zz)
                    least = variances[0]
                    normal = null_vector(xx - least, xy, xz, yy - least, yz, zz - least)
                    for axis in range(3):
                        normals[i, axis], spreads[i, axis] = normal[axis], np.sqrt(max(0.0, variances[axis]))
            within = reach


@inlined
def _count_below(squares: np.ndarray, count: int, limit: Any) -> Any:
    below = np.float32(0)
    for j in range(count):
        below += np.float32(squares[j] < limit)
    return below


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


@inlined
def _scatter(
    xs: np.ndarray, ys: np.ndarray, zs: np.ndarray, squares: np.ndarray, count: int, limit: Any, centre: Any
) -> tuple[float, float, float, float, float, float]:
    """The covariance of the points within the limit: its upper triangle, by rows."""
    n = mx = my = mz = xx = xy = xz = yy = yz = zz = np.float32(0)
    for j in range(count):
        inside = np.float32(squares[j] < limit)
        x, y, z = (xs[j] - centre[0]) * inside, (ys[j] - centre[1]) * inside, (zs[j] - centre[2]) * inside
        n, mx, my, mz = n + inside, mx + x, my + y, mz + z
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    share = 1 / np.float64(n)
    a, b, c = mx * share, my * share, mz * share
    return (
        xx * share - a * a,
        xy * share - a * b,
        xz * share - a * c,
        yy * share - b * b,
        yz * share - b * c,
        zz * share - c * c,
    )


@inlined
def eigenvalues(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a symmetric 3x3 matrix, least first, by the trigonometric solution of its cubic."""
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(min(1.0, max(-1.0, determinant / (2 * radius**3 + 1e-300)))) / 3
    largest, least = mean + 2 * radius * np.cos(angle), mean + 2 * radius * np.cos(angle + 2 * np.pi / 3)
    return least, 3 * mean - least - largest, largest


@inlined
def null_vector(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a singular symmetric matrix: its adjugate's longest column."""
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
    length = np.sqrt(x * x + y * y + z * z) + 1e-300
    return x / length, y / length, z / length
