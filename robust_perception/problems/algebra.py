"""Elimination and polynomial roots for the minimal solvers, which run too often to call LAPACK."""

import numpy as np

from robust_perception.compiled import kernel


@kernel
def eliminate(system: np.ndarray) -> None:
    """Gauss-Jordan in place, which leaves the identity on the left. A singular system gives NaN."""
    rows, columns = system.shape
    for a in range(rows):
        pivot = a
        for b in range(a + 1, rows):
            if abs(system[b, a]) > abs(system[pivot, a]):
                pivot = b
        factor = 1 / system[pivot, a]
        for c in range(a, columns):
            entry = system[pivot, c]
            system[pivot, c] = system[a, c]
            system[a, c] = entry * factor
        for b in range(rows):
            if b != a:
                factor = system[b, a]
                for c in range(a, columns):
                    system[b, c] -= factor * system[a, c]


@kernel
def null_space(equations: np.ndarray, basis: np.ndarray) -> None:
    """Fill the rows of `basis` with orthonormal solutions, by Householder reflections in place."""
    count, size = equations.shape
    for a in range(count):
        length = 0.0
        for c in range(a, size):
            length += equations[a, c] ** 2
        length = np.sqrt(length) + 1e-150
        factor = 1 / np.sqrt(length * (length + abs(equations[a, a])))
        equations[a, a] += length if equations[a, a] >= 0 else -length
        for c in range(a, size):
            equations[a, c] *= factor
        for b in range(a + 1, count):
            along = 0.0
            for c in range(a, size):
                along += equations[a, c] * equations[b, c]
            for c in range(a, size):
                equations[b, c] -= along * equations[a, c]
    for b in range(size - count):
        for c in range(size):
            basis[b, c] = c == count + b
        for a in range(count - 1, -1, -1):
            along = 0.0
            for c in range(a, size):
                along += equations[a, c] * basis[b, c]
            for c in range(a, size):
                basis[b, c] -= along * equations[a, c]


@kernel
def real_roots(coefficients: np.ndarray, roots: np.ndarray) -> int:
    """Write the real roots of a polynomial, constant term first, in rising order. Returns their number.

    Each derivative's roots split the line into pieces that hold at most one root of the one before.
    """
    degree, reach = len(coefficients) - 1, 0.0
    for power in range(degree):
        reach = max(reach, 2 * abs(coefficients[power] / coefficients[degree]) ** (1 / (degree - power)))
    if not reach < 1e30:
        return 0
    chain = np.empty((degree + 1, degree + 1))
    for power in range(degree + 1):
        chain[degree, power] = coefficients[power]
    for order in range(degree - 1, 0, -1):
        for power in range(order + 1):
            chain[order, power] = (power + 1) * chain[order + 1, power + 1]

    count = 0
    for order in range(1, degree + 1):
        left, found = -reach - 1, 0
        at_left = _value(chain, order, left)[0]
        for piece in range(count + 1):
            right = roots[piece] if piece < count else reach + 1
            at_right = _value(chain, order, right)[0]
            if (at_left < 0) != (at_right < 0):
                roots[found] = _root_between(chain, order, left, right, at_left < 0)
                found += 1
            left, at_left = right, at_right
        count = found
    return count


@kernel
def _value(chain: np.ndarray, order: int, x: float) -> tuple[float, float]:
    value, slope = 0.0, 0.0
    for power in range(order, -1, -1):
        value, slope = value * x + chain[order, power], slope * x + value
    return value, slope


@kernel
def _root_between(chain: np.ndarray, order: int, left: float, right: float, rising: bool) -> float:
    """Newton's method, which bisects where it would leave the bracket."""
    x, tolerance = (left + right) / 2, 1e-12 if order == len(chain) - 1 else 1e-4
    for _ in range(100):
        value, slope = _value(chain, order, x)
        if (value < 0) == rising:
            left = x
        else:
            right = x
        step = value / slope
        if abs(step) <= tolerance * abs(x):
            return x - step
        x = x - step if left < x - step < right else (left + right) / 2
    return x


@kernel
def entries_of(m: np.ndarray) -> tuple[float, ...]:
    """A 3x3 matrix as a tuple, which stays in registers and lets a loop over points be vectorised."""
    return m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2], m[2, 0], m[2, 1], m[2, 2]


@kernel
def applied(m: tuple[float, ...], x: float, y: float) -> tuple[float, float, float]:
    """The matrix times (x, y, 1)."""
    return m[0] * x + m[1] * y + m[2], m[3] * x + m[4] * y + m[5], m[6] * x + m[7] * y + m[8]
