"""Elimination and polynomial roots for the minimal solvers, which run too often to call LAPACK."""

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised

_MOST_STEPS = 100
# Two columns count as square to each other once they would turn by less than this angle.
_MOST_SWEEPS, _SQUARE = 8, 1e-14

Vector = tuple[float, float, float]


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

    Sturm's sequence cuts the line into pieces with one root each, which the polynomial's own sign confirms.
    """
    degree, reach = len(coefficients) - 1, 1.0
    for power in range(degree):  # Fujiwara's bound, rounded up to a power of two.
        while reach < 1e30 and not abs(coefficients[power]) < abs(coefficients[degree]) * reach ** (
            degree - power
        ):
            reach *= 2
    if not reach < 1e30:
        return 0
    # Off centre, so that no cut falls on a round root.
    sequence, count, left, last = _sturm_sequence(coefficients), 0, -2 * reach, 2.0123 * reach
    above, beyond = _sign_changes(sequence, left), _sign_changes(sequence, last)
    while above > beyond and count < degree and left < last:
        right, remaining = last, beyond
        for _ in range(_MOST_STEPS):
            if above - remaining <= 1:
                break
            middle = (left + right) / 2
            changes = _sign_changes(sequence, middle)
            if changes >= above:
                left = middle
            else:
                right, remaining = middle, changes
        rising = _value(coefficients, left)[0] < 0
        if rising != (_value(coefficients, right)[0] < 0):
            roots[count] = _root_between(coefficients, left, right, rising)
            count += 1
        left, above = right, remaining
    return count


@kernel
def _sturm_sequence(coefficients: np.ndarray) -> np.ndarray:
    """Line k holds its polynomial of degree k, or zeros: each is minus the remainder of the two before it."""
    high = len(coefficients) - 1
    sequence, rest, low = np.zeros((high + 1, high + 1)), np.empty(high + 1), high - 1
    for power in range(high + 1):
        sequence[high, power] = coefficients[power] / coefficients[high]
    for power in range(high):
        sequence[low, power] = sequence[high, power + 1] * (power + 1) / high
    while low > 0:
        for power in range(high + 1):
            rest[power] = sequence[high, power]
        for shift in range(high - low, -1, -1):
            factor = rest[low + shift] * sequence[low, low]  # Each leads with 1 or -1.
            for power in range(low):
                rest[power + shift] -= factor * sequence[low, power]
        high, low = low, low - 1
        while low >= 0 and rest[low] == 0:
            low -= 1
        for power in range(low + 1):
            sequence[low, power] = -rest[power] / abs(rest[low])
    return sequence


@vectorised
def _sign_changes(sequence: np.ndarray, x: float) -> int:
    """They fall by one at each root."""
    earlier, changes = 0.0, 0
    for k in range(len(sequence)):
        value = 0.0
        for power in range(k, -1, -1):
            value = value * x + sequence[k, power]
        changes += value * earlier < 0
        earlier = value or earlier
    return changes


@inlined
def _value(coefficients: np.ndarray, x: float) -> tuple[float, float]:
    value, slope = 0.0, 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value, slope = value * x + coefficients[power], slope * x + value
    return value, slope


@vectorised
def _root_between(coefficients: np.ndarray, left: float, right: float, rising: bool) -> float:
    """Newton's method, which bisects where it would leave the bracket, or only creeps."""
    x, earlier = (left + right) / 2, right - left
    for _ in range(_MOST_STEPS):
        value, slope = _value(coefficients, x)
        left, right = (x, right) if (value < 0) == rising else (left, x)
        step = value / slope
        if abs(step) <= 1e-10 * abs(x):
            return x - step
        trusted = left < x - step < right and abs(step) < earlier / 2
        x, earlier = x - step if trusted else (left + right) / 2, abs(step)
    return x


@kernel
def between(left: np.ndarray, stack: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ stack @ right` for 3x3 matrices, which numpy takes ten times as long over."""
    result, outer = np.empty((len(stack), 3, 3)), entries_of(right)
    for m in range(len(stack)):
        for a in range(3):
            x = y = z = 0.0
            for k in range(3):
                factor = left[a, k]
                x += factor * stack[m, k, 0]
                y += factor * stack[m, k, 1]
                z += factor * stack[m, k, 2]
            result[m, a, 0] = x * outer[0] + y * outer[3] + z * outer[6]
            result[m, a, 1] = x * outer[1] + y * outer[4] + z * outer[7]
            result[m, a, 2] = x * outer[2] + y * outer[5] + z * outer[8]
    return result


@kernel
def product(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """As `between`, for one matrix."""
    return between(left, matrix[None], right)[0]


@kernel
def singular_vectors(matrix: np.ndarray) -> np.ndarray:
    """Rows of (M v, v) for each right one v of a square M, the least last. By Jacobi's rotations."""
    size = len(matrix)
    columns = np.empty((size, 2 * size))
    for a in range(size):
        for b in range(size):
            columns[a, b], columns[a, size + b] = matrix[b, a], a == b
    for _ in range(_MOST_SWEEPS):
        settled = True
        for p in range(size):
            for q in range(p + 1, size):
                off = half = 0.0
                for b in range(size):
                    off += columns[p, b] * columns[q, b]
                    half += (columns[p, b] ** 2 - columns[q, b] ** 2) / 2
                if not abs(off) > _SQUARE * half:
                    continue
                # By half the angle of (half, off), which also leaves the longer column first.
                off, half = off / (abs(off) + abs(half)), half / (abs(off) + abs(half))
                far = np.sqrt(off**2 + half**2) + abs(half)
                cos, sin = (far, off) if half > 0 else (off, far)
                length, settled = np.sqrt(far**2 + off**2), False
                cos, sin = cos / length, sin / length
                for b in range(2 * size):
                    first, second = columns[p, b], columns[q, b]
                    columns[p, b], columns[q, b] = cos * first + sin * second, cos * second - sin * first
        if settled:
            break
    return columns


@kernel
def adjugate(matrix: np.ndarray, out: np.ndarray) -> None:
    for a in range(3):
        for b in range(3):
            i, j, k, m = (b + 1) % 3, (b + 2) % 3, (a + 1) % 3, (a + 2) % 3
            out[a, b] = matrix[i, k] * matrix[j, m] - matrix[i, m] * matrix[j, k]


@kernel
def entries_of(m: np.ndarray) -> tuple[float, ...]:
    """A 3x3 matrix as a tuple, which stays in registers and lets a loop over points be vectorised."""
    return m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2], m[2, 0], m[2, 1], m[2, 2]


@kernel
def applied(m: tuple[float, ...], x: float, y: float) -> tuple[float, float, float]:
    """The matrix times (x, y, 1)."""
    return m[0] * x + m[1] * y + m[2], m[3] * x + m[4] * y + m[5], m[6] * x + m[7] * y + m[8]


@kernel
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
