"""The shape of each point's neighbourhood."""

import numpy as np

from robust_perception.compiled import in_chunks, inlined, kernel
from robust_perception.scans.kd_tree import KdTree, new_stack, search

_NEIGHBOURS = 16
_FEWEST_NEIGHBOURS = 5


def estimate_normals(tree: KdTree, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals of either sign, and the standard deviations along the principal axes, least first.

    Both are zero where a point has too few neighbours.
    """
    normals, spreads = np.zeros_like(tree.points), np.zeros_like(tree.points)
    in_chunks(lambda a, b: _fit_planes(tree, float(reach), a, b, normals, spreads), len(normals), 1500)
    return normals, spreads


@kernel
def _fit_planes(
    tree: KdTree, reach: float, start: int, stop: int, normals: np.ndarray, spreads: np.ndarray
) -> None:
    points = tree.points
    rows, squares, stack = np.empty(_NEIGHBOURS, np.int64), np.empty(_NEIGHBOURS), new_stack()
    for i in range(start, stop):
        px, py, pz = points[i, 0], points[i, 1], points[i, 2]
        count = search(tree, (px, py, pz), reach, True, rows, squares, stack)
        if count < _FEWEST_NEIGHBOURS:
            continue
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for index in range(count):
            x, y, z = points[rows[index], 0] - px, points[rows[index], 1] - py, points[rows[index], 2] - pz
            mx, my, mz = mx + x, my + y, mz + z
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        xx, xy, xz = xx - mx * mx / count, xy - mx * my / count, xz - mx * mz / count
        yy, yz, zz = yy - my * my / count, yz - my * mz / count, zz - mz * mz / count
        variances = _eigenvalues(xx, xy, xz, yy, yz, zz)
        normal = _null_vector(xx - variances[0], xy, xz, yy - variances[0], yz, zz - variances[0])
        for axis in range(3):
            normals[i, axis], spreads[i, axis] = normal[axis], np.sqrt(max(0.0, variances[axis] / count))


@inlined
def _eigenvalues(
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
def _null_vector(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a singular symmetric matrix: its adjugate's longest column."""
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
    length = np.sqrt(x * x + y * y + z * z) + 1e-300
    return x / length, y / length, z / length
