"""The plane through some points, inside a kernel: their scatter, and its eigenvalues and least axis."""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from robust_perception.compiled import inlined
from robust_perception.kernels import lanes

# cos(2/3 arccos(x)) is smooth from 0 to 1. These are its polynomial's coefficients, the highest first.
_SERIES = Chebyshev.interpolate(lambda x: np.cos(2 / 3 * np.arccos(x)), 11, (0, 1))
_TRISECTION = _SERIES.convert(kind=Polynomial).coef[::-1].copy()


@inlined
def no_scatter() -> tuple[Any, ...]:
    zero = lanes.filled(0)
    return zero, zero, zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def add_scatter(sums: tuple[Any, ...], inside: Any, x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    """With the lanes of points that are `inside`."""
    n, mx, my, mz, xx, xy, xz, yy, yz, zz = sums
    x, y, z = x * inside, y * inside, z * inside
    n, mx, my, mz = n + inside, mx + x, my + y, mz + z
    return n, mx, my, mz, xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z


@inlined
def scatter_of(sums: tuple[Any, ...]) -> tuple[float, tuple[float, ...], tuple[float, ...]]:
    """The points' count and mean, and the upper triangle of their covariance, by rows."""
    n, mx, my, mz, xx, xy, xz, yy, yz, zz = sums
    count = np.float64(lanes.total(n))
    share = 1 / count
    x, y, z = lanes.total(mx) * share, lanes.total(my) * share, lanes.total(mz) * share
    first = lanes.total(xx) * share - x * x, lanes.total(xy) * share - x * y, lanes.total(xz) * share - x * z
    rest = lanes.total(yy) * share - y * y, lanes.total(yz) * share - y * z, lanes.total(zz) * share - z * z
    return count, (x, y, z), first + rest


@inlined
def _trisected(cosine: float) -> float:
    """The cosine of a third of the angle, to 1e-11. Several times faster than arccos and cos."""
    half, third = np.sqrt((1 + cosine) / 2), 0.0
    for power in range(len(_TRISECTION)):
        third = third * half + _TRISECTION[power]
    return third


@inlined
def eigenvalues(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a symmetric 3x3 matrix, least first, by the trigonometric solution of its cubic."""
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = min(1.0, max(-1.0, determinant / (2 * radius**3 + 1e-300)))
    largest, least = mean + 2 * radius * _trisected(cosine), mean - 2 * radius * _trisected(-cosine)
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
