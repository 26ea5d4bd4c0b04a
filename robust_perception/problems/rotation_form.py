"""The minima over all rotations of a 10x10 quadratic form in (R row by row, 1)."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.compiled import kernel

# The form is a quartic in the quaternion, so its few basins are wide. No rotation is 63 degrees from these.
STARTS = np.ascontiguousarray(Rotation.create_group('O').as_matrix().reshape(-1, 9))
# These four reach a minimal sample's true rotation 78 % of the time or more, at a quarter of the cost.
FEW_STARTS = np.ascontiguousarray(Rotation.create_group('D2').as_matrix().reshape(-1, 9))

_MAX_STEPS = 100
_LONGEST_STEP = 1.0
_CONVERGED = 1e-9
# A step this short, in radians, changes the cost by less than the cost's rounding can show.
_UNCHECKED = 1e-5
# The squared distance between two matrices, about 4 degrees, within which a descent joins an earlier one.
_SAME_BASIN = 0.01


@kernel
def minima(form: np.ndarray, starts: np.ndarray, found: np.ndarray, costs: np.ndarray) -> int:
    """Damped Newton from each start. Fills in the distinct minima, the lowest first, and counts them.

    The costs leave out the form's constant term.
    """
    rotation, trial, pull = np.empty(9), np.empty(9), np.empty(9)
    tangents, hessian = np.empty(27), np.empty(12)
    count = 0
    for start in range(len(starts)):
        for a in range(9):
            rotation[a] = starts[start, a]
        cost, damping, joined = _cost(form, rotation, pull), 0.0, False
        size = _derivatives(form, rotation, pull, tangents, hessian)
        for _ in range(_MAX_STEPS):
            length = _step(hessian, damping + 1e-14 * size, rotation, trial)
            trial_cost = _cost(form, trial, pull) if length >= 0 else np.inf
            if not (trial_cost <= cost or 0 <= length < _UNCHECKED):
                damping = max(4 * damping, (0.1 if length < 0 else 1e-4) * size)
                continue
            cost, damping = trial_cost, damping / 8
            for a in range(9):
                rotation[a] = trial[a]
            for earlier in range(count):
                apart = 0.0
                for a in range(9):
                    apart += (rotation[a] - found[earlier, a]) ** 2
                joined = joined or (apart < _SAME_BASIN and cost >= costs[earlier] - 1e-14 * size)
            if joined or length < _CONVERGED:
                break
            size = _derivatives(form, rotation, pull, tangents, hessian)
        if not joined:
            place = count
            while place > 0 and costs[place - 1] > cost:
                costs[place] = costs[place - 1]
                for a in range(9):
                    found[place, a] = found[place - 1, a]
                place -= 1
            costs[place], count = cost, count + 1
            for a in range(9):
                found[place, a] = rotation[a]
    return count


@kernel
def _cost(form: np.ndarray, rotation: np.ndarray, pull: np.ndarray) -> float:
    """Also fills `pull` with half the gradient by the rotation's entries."""
    cost = 0.0
    for a in range(9):
        total = form[a, 9]
        for b in range(9):
            total += form[a, b] * rotation[b]
        pull[a] = total
        cost += (total + form[a, 9]) * rotation[a]
    return cost


@kernel
def _derivatives(
    form: np.ndarray, rotation: np.ndarray, pull: np.ndarray, tangents: np.ndarray, hessian: np.ndarray
) -> float:
    """Fills in half the Hessian by a small turn, then half the gradient, and returns their size."""
    for axis in range(3):
        second, third = 3 * ((axis + 1) % 3), 3 * ((axis + 2) % 3)
        for a in range(9):
            total = 0.0
            for b in range(3):
                total += form[a, third + b] * rotation[second + b] - form[a, second + b] * rotation[third + b]
            tangents[9 * axis + a] = total
    along, size = 0.0, 1e-300
    for a in range(9):
        along += pull[a] * rotation[a]
    for axis in range(3):
        second, third = 3 * ((axis + 1) % 3), 3 * ((axis + 2) % 3)
        slope = 0.0
        for b in range(3):
            slope += pull[third + b] * rotation[second + b] - pull[second + b] * rotation[third + b]
        hessian[9 + axis], size = slope, size + abs(slope)
        for other in range(axis + 1):
            total = -along if other == axis else 0.0
            for b in range(3):
                total += tangents[9 * other + third + b] * rotation[second + b]
                total -= tangents[9 * other + second + b] * rotation[third + b]
                total += pull[3 * axis + b] * rotation[3 * other + b] / 2
                total += pull[3 * other + b] * rotation[3 * axis + b] / 2
            hessian[3 * axis + other], size = total, size + abs(total)
    return size


@kernel
def _step(hessian: np.ndarray, damping: float, rotation: np.ndarray, turned: np.ndarray) -> float:
    """Fills `turned` and returns the step's length, or -1 if the damped Hessian is not positive definite."""
    first = hessian[0] + damping
    yx, zx = hessian[3] / first, hessian[6] / first
    second = hessian[4] + damping - yx * hessian[3]
    zy = (hessian[7] - zx * hessian[3]) / second
    third = hessian[8] + damping - zx * hessian[6] - zy * zy * second
    if not (first > 0 and second > 0 and third > 0):
        return -1.0
    y = yx * hessian[9] - hessian[10]
    z = (zx * hessian[9] - zy * y - hessian[11]) / third
    y = y / second - zy * z
    x = -hessian[9] / first - yx * y - zx * z
    length = np.sqrt(x * x + y * y + z * z)
    half = 0.5 / max(1.0, length / _LONGEST_STEP)
    x, y, z = half * x, half * y, half * z
    gain = 2 / (1 + x * x + y * y + z * z)  # Cayley's map, which needs no sine.
    for b in range(3):
        u, v, w = rotation[b], rotation[3 + b], rotation[6 + b]
        p, q, r = y * w - z * v, z * u - x * w, x * v - y * u
        turned[b] = u + gain * (p + y * r - z * q)
        turned[3 + b] = v + gain * (q + z * p - x * r)
        turned[6 + b] = w + gain * (r + x * q - y * p)
    return length
