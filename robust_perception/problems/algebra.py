"""Elimination and polynomial roots for the minimal solvers, which run too often to call LAPACK."""

import numpy as np

from robust_perception.compiled import kernel, vectorised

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
        rest = range(np.uint64(a), np.uint64(columns))  # Unsigned: no check for a negative index.
        for c in rest:
            entry = system[pivot, c]
            system[pivot, c] = system[a, c]
            system[a, c] = entry * factor
        for b in range(rows):
            if b != a:
                factor = system[b, a]
                for c in rest:
                    system[b, c] -= factor * system[a, c]


@vectorised
def null_spaces(equations: np.ndarray) -> np.ndarray:
    """Orthonormal solutions of systems stacked along the last axis, by Householder reflections in place."""
    count, size, systems = equations.shape
    bases, along = np.zeros((size - count, size, systems)), np.empty(systems)
    for a in range(count):
        mirror = equations[a]
        _dots(mirror, mirror, a, along)
        for s in range(systems):
            length = np.sqrt(along[s]) + 1e-150
            along[s] = 1 / np.sqrt(length * (length + abs(mirror[a, s])))
            mirror[a, s] += length if mirror[a, s] >= 0 else -length
        for c in range(a, size):
            for s in range(systems):
                mirror[c, s] *= along[s]
        for b in range(a + 1, count):
            _reflect(equations[b], mirror, a, along)
    for b in range(size - count):
        for s in range(systems):
            bases[b, count + b, s] = 1.0
        for a in range(count - 1, -1, -1):
            _reflect(bases[b], equations[a], a, along)
    return bases


@vectorised
def _dots(first: np.ndarray, second: np.ndarray, start: int, dots: np.ndarray) -> None:
    """Of the columns, from this entry on."""
    for s in range(len(dots)):
        dots[s] = 0.0
    for c in range(start, len(first)):
        for s in range(len(dots)):
            dots[s] += first[c, s] * second[c, s]


@vectorised
def _reflect(vectors: np.ndarray, mirrors: np.ndarray, start: int, along: np.ndarray) -> None:
    _dots(vectors, mirrors, start, along)
    for c in range(start, len(vectors)):
        for s in range(len(along)):
            vectors[c, s] -= along[s] * mirrors[c, s]


@kernel
def real_roots(coefficients: np.ndarray, roots: np.ndarray) -> int:
    """Write the real roots of a polynomial, constant term first, in rising order. Returns their number.

    Sturm's sequence cuts the line into pieces with one root each, which the polynomial's own sign confirms.
    """
    degree, reach = len(coefficients) - 1, 1.0
    limit = abs(coefficients[degree])
    for gap in range(1, degree + 1):  # Fujiwara's bound, rounded up to a power of two.
        limit *= reach
        while reach < 1e30 and not abs(coefficients[degree - gap]) < limit:
            reach, limit = 2 * reach, limit * (1 << gap)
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
    """As a recurrence. Line k has c, the degree of q, and q's terms, where p[k] = q p[k + 1] - c p[k + 2]."""
    high = len(coefficients) - 1
    steps, pair, low, count = np.empty((high, high + 3)), np.empty((2, high + 1)), high - 1, 0
    for power in range(high + 1):
        pair[0, power] = coefficients[power] / coefficients[high]
    for power in range(high):
        pair[1, power] = pair[0, power + 1] * (power + 1) / high
    while low >= 0:
        rest, divisor = count % 2, 1 - count % 2
        for shift in range(high - low, -1, -1):
            factor = steps[count, 2 + shift] = (
                pair[rest, low + shift] * pair[divisor, low]
            )  # That is 1 or -1.
            for power in range(low):
                pair[rest, power + shift] -= factor * pair[divisor, power]
        steps[count, 1], high, low = high - low, low, low - 1
        while low >= 0 and pair[rest, low] == 0:
            low -= 1
        steps[count, 0] = abs(pair[rest, low]) if low >= 0 else 0.0
        for power in range(low + 1):
            pair[rest, power] /= -steps[count, 0]
        count += 1
    return steps[:count]


@vectorised
def _sign_changes(steps: np.ndarray, x: float) -> int:
    """They fall by one at each root."""
    earlier, value, changes = 0.0, 1.0, 0
    for k in range(len(steps) - 1, -1, -1):
        quotient = steps[k, 2] + x * steps[k, 3]
        for power in range(2, int(steps[k, 1]) + 1):  # Only where a remainder lost more than one degree.
            quotient += steps[k, 2 + power] * x**power
        earlier, value = value, quotient * value - steps[k, 0] * earlier
        changes += (value < 0) != (earlier < 0)
    return changes


@vectorised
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
    return between(left, matrix.reshape(1, 3, 3), right)[0]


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
                cos, sin = (far, off) if half > 0 else (abs(off), np.copysign(far, off))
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
