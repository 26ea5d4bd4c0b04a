"""One step of Goldfarb and Idnani's dual method: a plane enters the basis, and others may leave it."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel

# Planes are dependent if they cancel to this share of their size.
_DEPENDENT = 2e-14
ROW, COSINE, SINE, LENGTH, MULTIPLIER, SHARE = range(6)


class Basis(NamedTuple):
    """A point and the planes that hold it. After a conflict, their multipliers prove it."""

    point: np.ndarray
    planes: np.ndarray
    """For each: its row, the direction in which it touches that row's cone, and its normal's length."""
    factors: np.ndarray
    """[Q' | R] of the normals."""
    normal: np.ndarray
    """Of the plane that enters."""
    values: np.ndarray
    """What `measure` gives at the point."""
    tally: np.ndarray
    """The number of planes, and of all the steps ever taken."""


def empty_basis(size: int, rows: int) -> Basis:
    shapes = (size, 6), (size - 1, 2 * size - 1), (size,), (4, rows)
    planes, factors, normal, values = (np.zeros(shape) for shape in shapes)
    return Basis(np.ones(size), planes, factors, normal, values, np.zeros(2, np.int64))


@kernel
def restart(basis: Basis, point: np.ndarray) -> None:
    basis.tally[0] = 0
    for a in range(len(point) - 1):
        basis.point[a] = point[a]
        for b in range(len(point) - 1):
            basis.factors[a, b] = a == b


@kernel
def _rotate(factors: np.ndarray, row: int, column: int, end: int) -> None:
    """Givens: clear this column in the next row."""
    a, b = factors[row, column], factors[row + 1, column]
    length = np.sqrt(a * a + b * b)
    if length > 0:
        cosine, sine = a / length, b / length
        for k in range(end):
            a, b = factors[row, k], factors[row + 1, k]
            factors[row, k], factors[row + 1, k] = cosine * a + sine * b, cosine * b - sine * a


@kernel
def _express(factors: np.ndarray, planes: np.ndarray, new: int) -> float:
    """Write the new normal as shares of the others, and return the part of it that lies across them all."""
    dims, size = len(factors), planes[new, LENGTH]
    planes[new, SHARE] = -1.0
    for j in range(new - 1, -1, -1):
        total = 0.0
        for k in range(j + 1, new + 1):
            total -= factors[j, dims + k] * planes[k, SHARE]
        planes[j, SHARE] = total / factors[j, dims + j]
        size += abs(planes[j, SHARE]) * planes[j, LENGTH]
    for j in range(new):
        if abs(planes[j, SHARE]) * planes[j, LENGTH] <= _DEPENDENT * size:
            planes[j, SHARE] = 0.0
    return (
        factors[new, dims + new] if new < dims and abs(factors[new, dims + new]) > _DEPENDENT * size else 0.0
    )


@kernel
def enter(basis: Basis, violation: float) -> bool:
    """Bring the point on to the plane after the last. False if the others keep it away."""
    planes, factors, point, normal = basis.planes, basis.factors, basis.point, basis.normal
    dims, new = len(factors), basis.tally[0]
    squared = 0.0
    for a in range(dims):
        total = 0.0
        for k in range(dims):
            total += factors[a, k] * normal[k]
        factors[a, dims + new] = total
        squared += total * total
    planes[new, LENGTH], planes[new, MULTIPLIER] = np.sqrt(squared), 0.0
    for a in range(dims - 2, new - 1, -1):
        _rotate(factors, a, dims + new, dims + new + 1)
    while True:
        basis.tally[0] = new + 1
        across = _express(factors, planes, new)
        step, leaving = violation / (across * across) if across else np.inf, -1
        for j in range(new):
            if planes[j, SHARE] > 0 and planes[j, MULTIPLIER] < step * planes[j, SHARE]:
                step, leaving = planes[j, MULTIPLIER] / planes[j, SHARE], j
        if not step < np.inf:
            for j in range(new + 1):
                planes[j, MULTIPLIER] = -planes[j, SHARE]
            return False
        for j in range(new + 1):
            planes[j, MULTIPLIER] -= step * planes[j, SHARE]
        if across:
            violation -= step * across * across
            for k in range(dims):
                point[k] -= step * across * factors[new, k]
        if leaving < 0:
            return True
        for j in range(leaving, new):
            for k in range(SHARE):
                planes[j, k] = planes[j + 1, k]
            for k in range(dims):
                factors[k, dims + j] = factors[k, dims + j + 1]
        new -= 1
        for j in range(leaving, min(new + 1, dims - 1)):
            _rotate(factors, j, dims + j, dims + new + 1)
