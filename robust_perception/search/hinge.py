"""IBCO's convex step: the least weighted sum of the slacks max(0, |e + J step| - 1), by Newton's method.

The hinge's corner is rounded over a `width` that lies inside the bound. A row that the minimum
holds at the corner is then an inlier, where at an exact vertex rounding would decide.
"""

from collections.abc import Callable

import numpy as np

from robust_perception.compiled import kernel

_MOST_STEPS, _MOST_TRIALS = 200, 60
# The descent ends when the cost can fall by about this share of the width.
_TOLERANCE = 1e-3
# Too few rows may lie at the corner to give curvature in every direction.
_RIDGE, _ROUNDING = 1e-5, 1e-12


def slack(lengths: np.ndarray, weights: np.ndarray, width: float) -> float:
    """The cost that `least_slack` minimises, for errors of these lengths."""
    excess = np.maximum(lengths - 1 + width, 0)
    rounded = np.minimum(excess, width)
    return float(np.sum(weights * (excess - rounded + rounded**2 / (2 * width))))


def least_slack(
    errors: np.ndarray, jacobians: np.ndarray, weights: np.ndarray, width: float, stopped: Callable[[], bool]
) -> np.ndarray:
    """The step for (n, d) errors and (n, d, p) derivatives. Each slack is rounded by at most `width` / 2."""
    errors, jacobians = np.array(errors, float, order='C'), np.ascontiguousarray(jacobians, float)
    total = np.zeros(jacobians.shape[2])
    sizes = np.einsum('nki,nki,n->i', jacobians, jacobians, 1 / np.maximum(np.abs(errors).max(axis=1), 1))
    for _ in range(_MOST_STEPS):
        gradient, hessian = _derivatives(errors, jacobians, weights, width)
        ridge = _RIDGE * sizes + _ROUNDING * hessian.diagonal() + 1e-300
        direction = np.linalg.solve(hessian + np.diag(ridge), -gradient)
        if not -_TOLERANCE * width > gradient @ direction > -np.inf or stopped():
            break
        total += _advance(errors, jacobians, weights, direction, width) * direction
    return total


@kernel
def _derivatives(
    errors: np.ndarray, jacobians: np.ndarray, weights: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    count, dims, size = jacobians.shape
    gradient, hessian, outward = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for i in range(count):
        squared = 0.0
        for k in range(dims):
            squared += errors[i, k] * errors[i, k]
        if squared <= (1 - width) * (1 - width):
            continue
        length = np.sqrt(squared)
        pull = weights[i] * min(1.0, (length - 1 + width) / width)
        for a in range(size):
            entry = 0.0
            for k in range(dims):
                entry += jacobians[i, k, a] * errors[i, k]
            outward[a] = entry / length
            gradient[a] += pull * outward[a]
        along, across = (length < 1) * weights[i] / width, (dims > 1) * pull / length
        if along + across > 0:
            for a in range(size):
                for b in range(a + 1):
                    entry = 0.0
                    for k in range(dims):
                        entry += jacobians[i, k, a] * jacobians[i, k, b]
                    hessian[a, b] += (along - across) * outward[a] * outward[b] + across * entry
                    hessian[b, a] = hessian[a, b]
    return gradient, hessian


@kernel
def _advance(
    errors: np.ndarray, jacobians: np.ndarray, weights: np.ndarray, direction: np.ndarray, width: float
) -> float:
    """Moves the errors to the least cost along a direction, and returns how far that is."""
    count, dims, size = jacobians.shape
    changes, squares = np.zeros((count, dims)), np.zeros((count, 3))
    for i in range(count):
        for k in range(dims):
            change = 0.0
            for a in range(size):
                change += jacobians[i, k, a] * direction[a]
            changes[i, k] = change
            squares[i, 0] += errors[i, k] * errors[i, k]
            squares[i, 1] += errors[i, k] * change
            squares[i, 2] += change * change
    # The slope rises with the distance. Its root is bracketed, then found by false position (Illinois).
    low, high, low_slope, high_slope, first, distance, side = 0.0, np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for trial in range(_MOST_TRIALS):
        slope = 0.0
        for i in range(count):
            rate = squares[i, 1] + distance * squares[i, 2]
            squared = squares[i, 0] + distance * (squares[i, 1] + rate)
            if squared > (1 - width) * (1 - width):
                length = np.sqrt(squared)
                slope += weights[i] * min(1.0, (length - 1 + width) / width) * rate / length
        if trial == 0:
            first = slope
        if 0.01 * first <= slope <= -1e-6 * first:
            low = distance
            break
        if slope < 0:
            low, low_slope, high_slope = distance, slope, high_slope / (2 if side < 0 else 1)
        else:
            high, high_slope, low_slope = distance, slope, low_slope / (2 if side > 0 else 1)
        side = slope
        if high == np.inf:
            distance = max(1.0, 4 * distance)
        else:
            distance = low + (high - low) * low_slope / (low_slope - high_slope)
    for i in range(count):
        for k in range(dims):
            errors[i, k] += low * changes[i, k]
    return low
