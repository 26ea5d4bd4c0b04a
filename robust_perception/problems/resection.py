"""Minimal solvers for a calibrated camera's pose: from three rays and their points, or two and gravity."""

from math import acos, cos, sqrt

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.algebra import Vector, cross, dot

# Tuples stay in registers, where arrays would be allocated for each sample.
_Matrix = tuple[Vector, Vector, Vector]


@kernel
def three_point_poses(rays: np.ndarray, points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Up to four for each sample, with the points in front. Rays have unit length.

    The three depths lie on two conics. Their pencil holds a pair of lines, which leaves two quadratics:
    Finsterwalder's way, as reviewed by Haralick et al., 1994.
    """
    poses, count = np.empty((4 * len(samples), 4, 4)), 0
    for s in range(len(samples)):
        i, j, k = samples[s, 0], samples[s, 1], samples[s, 2]
        a, b, c = _row(rays, i), _row(rays, j), _row(rays, k)
        p, q, r = _row(points, i), _row(points, j), _row(points, k)
        pq, pr, qr = _mixed(1.0, q, -1.0, p), _mixed(1.0, r, -1.0, p), _mixed(1.0, r, -1.0, q)
        side, ab, ac, bc = dot(qr, qr), dot(a, b), dot(a, c), dot(b, c)
        u, v = dot(pq, pq) / side, dot(pr, pr) / side
        first = (1.0, -ab, 0.0), (-ab, 1 - u, u * bc), (0.0, u * bc, -u)
        second = (1.0, 0.0, -ac), (0.0, -v, v * bc), (-ac, v * bc, 1 - v)
        lines, crossing, conic = _line_pair(first, second)
        for line in lines:
            along = cross(line, crossing)
            for depths in _on_conic(conic, crossing, along):
                x, y, z = depths
                factor = sqrt(side / (y * y + z * z - 2 * bc * y * z))
                if x * y > 0 and x * z > 0 and factor < np.inf:
                    factor = factor if x > 0 else -factor
                    corner = _mixed(factor * x, a, 0.0, a)
                    sides = _mixed(factor * y, b, -1.0, corner), _mixed(factor * z, c, -1.0, corner)
                    count += _place(poses, count, _axes(sides[0], sides[1]), corner, _axes(pq, pr), p)
    return poses[:count]


@kernel
def two_point_poses(rays: np.ndarray, points: np.ndarray, samples: np.ndarray, ups: np.ndarray) -> np.ndarray:
    """Up to two for each sample. `ups` has the unit vectors against gravity in the map and in the camera.

    The points' difference in height puts their depths on a line, and their distance on an ellipse.
    """
    poses, count, map_up, up = np.empty((2 * len(samples), 4, 4)), 0, _row(ups, 0), _row(ups, 1)
    for s in range(len(samples)):
        a, b, p = _row(rays, samples[s, 0]), _row(rays, samples[s, 1]), _row(points, samples[s, 0])
        side = _mixed(1.0, _row(points, samples[s, 1]), -1.0, p)
        first, second = dot(a, up), dot(b, up)
        rise = dot(side, map_up) / (first**2 + second**2)
        start, along = _mixed(rise * second, b, rise * first, a), _mixed(first, b, -second, a)
        length, half = dot(along, along), dot(start, along)
        root = sqrt(half**2 - length * (dot(start, start) - dot(side, side)))
        for step in ((root - half) / length, (-root - half) / length):
            near, far = step * second - rise * first, step * first + rise * second
            if near > 0 and far > 0:
                seen = _axes(up, _mixed(far, b, -near, a))
                count += _place(poses, count, seen, _mixed(near, a, 0.0, a), _axes(map_up, side), p)
    return poses[:count]


@kernel
def _line_pair(first: _Matrix, second: _Matrix) -> tuple[tuple[Vector, Vector], Vector, _Matrix]:
    """Two lines through the points that the conics share, where they cross, and a conic to cut them with."""
    own, other = _adjugate(first), _adjugate(second)
    if abs(dot(own[0], first[0])) > abs(dot(other[0], second[0])):  # The cubic's lead must not vanish.
        first, second, own, other = second, first, other, own
    lead = dot(other[0], second[0])
    root = _cubic_root(_inner(other, first) / lead, _inner(own, second) / lead, dot(own[0], first[0]) / lead)
    pair = (
        _mixed(1.0, first[0], root, second[0]),
        _mixed(1.0, first[1], root, second[1]),
        _mixed(1.0, first[2], root, second[2]),
    )
    # Its adjugate is minus the square of the crossing, whose cross matrix brings it down to rank one.
    minors, most = _adjugate(pair), 0
    for axis in range(1, 3):
        most = axis if minors[axis][axis] < minors[most][most] else most
    x, y, z = crossing = _mixed(1 / sqrt(-minors[most][most]), minors[most], 0.0, minors[most])
    product = (
        (pair[0][0], pair[0][1] - z, pair[0][2] + y),
        (pair[1][0] + z, pair[1][1], pair[1][2] - x),
        (pair[2][0] - y, pair[2][1] + x, pair[2][2]),
    )
    row = column = 0
    for entry in range(1, 9):
        if abs(product[entry // 3][entry % 3]) > abs(product[row][column]):
            row, column = entry // 3, entry % 3
    lines = product[row], (product[0][column], product[1][column], product[2][column])
    return lines, crossing, second if abs(root) < 1 else first


@kernel
def _cubic_root(a: float, b: float, c: float) -> float:
    """A real root of x^3 + a x^2 + b x + c: of three, the one farthest from the others."""
    q, r = (a * a - 3 * b) / 9, (2 * a**3 - 9 * a * b + 27 * c) / 54
    if r * r < q**3:
        size = 2 * sqrt(q) * cos(acos(abs(r) / sqrt(q**3)) / 3)
    else:
        term = (abs(r) + sqrt(r * r - q**3)) ** (1 / 3)
        size = term + q / term
    x = (-size if r > 0 else size) - a / 3
    return x - (((x + a) * x + b) * x + c) / ((3 * x + 2 * a) * x + b)


@kernel
def _on_conic(conic: _Matrix, p: Vector, q: Vector) -> tuple[Vector, Vector]:
    """Where the line through two points meets it. NaN if it does not."""
    pull = dot(conic[0], q), dot(conic[1], q), dot(conic[2], q)
    own = dot(p, (dot(conic[0], p), dot(conic[1], p), dot(conic[2], p)))
    half, other = dot(p, pull), dot(q, pull)
    root = sqrt(half * half - own * other)
    far = -half - root if half > 0 else root - half
    return _mixed(far, p, own, q), _mixed(other, p, far, q)


@kernel
def _place(poses: np.ndarray, m: int, seen: _Matrix, corner: Vector, axes: _Matrix, point: Vector) -> bool:
    """Writes the pose that takes `axes` at `point` to `seen` at `corner`. False if it is not finite."""
    for a in range(3):
        row = _mixed(1.0, _mixed(seen[0][a], axes[0], seen[1][a], axes[1]), seen[2][a], axes[2])
        poses[m, a, 0], poses[m, a, 1], poses[m, a, 2] = row
        poses[m, a, 3], poses[m, 3, a] = corner[a] - dot(row, point), 0.0
    poses[m, 3, 3] = 1.0
    return abs(poses[m, 0, 3]) < np.inf


@kernel
def _axes(first: Vector, second: Vector) -> _Matrix:
    normal = cross(first, second)
    x = _mixed(1 / sqrt(dot(first, first)), first, 0.0, first)
    z = _mixed(1 / sqrt(dot(normal, normal)), normal, 0.0, normal)
    return x, cross(z, x), z


@kernel
def _adjugate(m: _Matrix) -> _Matrix:
    """Of a symmetric matrix."""
    return cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])


@kernel
def _inner(a: _Matrix, b: _Matrix) -> float:
    return dot(a[0], b[0]) + dot(a[1], b[1]) + dot(a[2], b[2])


@kernel
def _row(table: np.ndarray, i: int) -> Vector:
    return table[i, 0], table[i, 1], table[i, 2]


@kernel
def _mixed(s: float, a: Vector, t: float, b: Vector) -> Vector:
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]
