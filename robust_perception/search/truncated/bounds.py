"""Two upper bounds on a box's gain, the sum over the rows of weight * (1 - min(residual, 1))."""

import numpy as np

from robust_perception.compiled import inlined, kernel
from robust_perception.search.truncated.enclosures import ERROR, SLACK, SLOPES

CELLS = 64
# A row that moves by more noise bounds than this is taken to fit everywhere, as its hinges would round badly.
_WIDEST = 1e6


@kernel
def survivors(terms: np.ndarray, count: int, half: np.ndarray, room: np.ndarray, kept: np.ndarray) -> int:
    """Lists the rows that can gain somewhere in the box, and counts them.

    `room[component]` is set to how far the slack and the other coordinates can move each row's error.
    """
    last, found = len(half) - 1, 0
    for component in range(len(terms)):
        for k in range(count):
            room[component, k] = terms[0, SLACK, k]
        for j in range(last):
            width = half[j]
            for k in range(count):
                room[component, k] += abs(terms[component, SLOPES + j, k]) * width
    other, width = len(terms) - 1, half[last]
    for k in range(count):
        along = abs(terms[0, ERROR, k]) - abs(terms[0, SLOPES + last, k]) * width - room[0, k]
        aside = other * (abs(terms[other, ERROR, k]) - room[other, k])
        kept[found] = k
        found += (along < 1) & (aside < 1)
    return found


@kernel
def sweep(
    terms: np.ndarray,
    room: np.ndarray,
    kept: np.ndarray,
    weights: np.ndarray,
    width: float,
    gains: np.ndarray,
) -> None:
    """The one-dimensional solver: bounds the gain in each cell of the last coordinate.

    A row's bound is a trapezoid, the sum of four hinges, so the cost is linear in rows plus cells.
    """
    hinges, other = np.zeros(CELLS + 1, np.complex128), len(terms) - 1
    for k in kept:
        error, along = terms[0, ERROR, k], terms[0, terms.shape[1] - 1, k] * width
        reach = 1 + room[0, k] + abs(along) / CELLS
        most = 1 - other * max(abs(terms[other, ERROR, k]) - room[other, k], 0.0)
        if reach > _WIDEST:
            error, along, reach = 0.0, 0.0, 1.0
        slope = abs(along) * (2 / CELLS) + 1e-15
        cells = 1 / slope
        middle, slope = (CELLS - 1) / 2 - error * np.copysign(cells, along), slope * weights[k]
        foot, top = reach * cells, (reach - most) * cells
        _add_hinge(hinges, middle - foot, slope)
        _add_hinge(hinges, middle - top, -slope)
        _add_hinge(hinges, middle + top, -slope)
        _add_hinge(hinges, middle + foot, slope)
    total = 0j
    for cell in range(CELLS):
        total += hinges[cell]
        gains[cell] = total.real * cell - total.imag


@inlined
def _add_hinge(hinges: np.ndarray, corner: float, slope: float) -> None:
    """slope * max(0, cell - corner), as its two coefficients in the first cell past the corner."""
    hinges[np.uint64(min(max(corner + 1, 0.0), CELLS))] += complex(slope, slope * corner)


@kernel
def slope_bound(
    terms: np.ndarray, kept: np.ndarray, weights: np.ndarray, half: np.ndarray, slopes: np.ndarray
) -> float:
    """Sums a plane under each row's loss. Near an optimum their slopes cancel, as intervals never do."""
    gain, other = 0.0, len(terms) - 1
    for j in range(len(half)):
        slopes[j] = 0.0
    for k in kept:
        first, second = terms[0, ERROR, k], other * terms[other, ERROR, k]
        length = np.sqrt(first**2 + second**2) + 1e-300
        first, second, swing = first / length, second / length, 1e-300
        for j in range(len(half)):
            swing += abs(first * terms[0, SLOPES + j, k] + second * terms[other, SLOPES + j, k]) * half[j]
        middle = length - terms[0, SLACK, k]
        if middle - swing >= 1:
            continue
        # Any share of the tangent lies under a residual, and a small one fits better where that may vanish.
        share = min(max(middle, 0.0) / swing, 1.0)
        low, high = share * (middle - swing), share * (middle + swing)
        chord = (1 - low) / (high - low) if high > 1 else 1.0
        gain += weights[k] * (1 - low - chord * share * swing)
        for j in range(len(half)):
            slope = first * terms[0, SLOPES + j, k] + second * terms[other, SLOPES + j, k]
            slopes[j] += weights[k] * chord * share * slope
    for j in range(len(half)):
        gain += abs(slopes[j]) * half[j]
    return gain
