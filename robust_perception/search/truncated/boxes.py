"""Depth-first branch and bound inside one box, for a limited amount of work.

A box is a line of its centre, its chart, its half-widths and a bound on its gain.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.search.truncated.bounds import CELLS, slope_bound, survivors, sweep
from robust_perception.search.truncated.enclosures import PANORAMA, SLACK, SLOPES, enclose, natural_sizes

BOUND = -1
_DEEPEST, _TABLES, _WORTH_COPYING = 256, 8, 0.65
_SAMPLE = 16
# What a box costs apart from its rows, in rows.
_OVERHEAD = 50
# A box is fine once it moves its rows by less than this many noise bounds.
_FINE, _FINEST = 1.0, 0.1
# The swept coordinate is split only when it moves the rows this many times as far as any other.
_SWEPT_LENGTH = CELLS / 3
_RESOLUTION = 1e-14


@kernel
def explore(
    use: int,
    data: np.ndarray,
    root: np.ndarray,
    best: float,
    tolerance: float,
    budget: int,
) -> tuple[np.ndarray, np.ndarray, float, float, int]:
    """The boxes left open, the best centre and its gain, the highest bound given up, and the work done.

    The last line of `data` has the weights.
    """
    dims, size, components = len(root) // 2 - 1, data.shape[1], 1 + (use == PANORAMA)
    # Each table has the rows of the one before it that some box on the stack can still gain from.
    tables, counts = np.empty((_TABLES, len(data), size)), np.empty(_TABLES, np.int64)
    stack, levels = np.empty((_DEEPEST, len(root))), np.zeros(_DEEPEST, np.int64)
    terms, room = np.empty((components, SLOPES + dims, size)), np.empty((components, size))
    listed, gains = np.empty(size, np.uint32), np.empty(CELLS)
    widths, scratch, none = np.empty(dims), np.empty(dims), np.zeros(dims)
    leader, probe = np.zeros(dims + 1), np.empty(dims + 1)
    for line in range(len(data)):
        _copy(data[line], tables[0, line])
    _copy(root, stack[0])
    top, work, closed, counts[0] = 0, 0, 0.0, size
    while 0 <= top < _DEEPEST - 1 and work < budget:
        box, level = stack[top], levels[top]
        centre, half, table, count = box[: dims + 1], box[dims + 1 : BOUND], tables[level], counts[level]
        enclose(use, table, count, centre, half, terms)
        kept, weights = listed[: survivors(terms, count, half, room, listed)], table[-1]
        sweep(terms, room, kept, weights, half[-1], gains)
        work, peak = work + count + _OVERHEAD, 0
        for cell in range(CELLS):
            peak = cell if gains[cell] > gains[peak] else peak
        bound, axis = min(box[BOUND], gains[peak]), -1
        if bound > best + tolerance:
            outer, curved = _measure(terms, kept, half, widths)
            if outer < _FINE:
                bound, work = min(bound, slope_bound(terms, kept, weights, half, scratch)), work + count
        if bound > best + tolerance and outer < _FINE:
            _copy(centre, probe)
            probe[dims - 1] += ((2 * peak + 1) / CELLS - 1) * half[-1]
            # On a box of no width the bound is the gain itself.
            enclose(use, table, count, probe, none, terms)
            gain, work = slope_bound(terms, kept, weights, none, scratch), work + count
            if gain > best:
                best = gain
                _copy(probe, leader)
        if bound > best + tolerance:
            closed = max(closed, _narrow(gains, best + tolerance, centre, half, widths))
            widths[-1] /= 1.0 if outer < _FINEST else _SWEPT_LENGTH
            if curved:
                natural_sizes(use, centre, half, widths)
            axis = _widest(widths, half)
        if axis < 0:
            closed, top = max(closed, bound), top - 1
            continue
        if len(kept) < _WORTH_COPYING * count and level + 1 < _TABLES:
            levels[top], counts[level + 1] = level + 1, len(kept)
            for line in range(len(table)):
                for k in range(len(kept)):
                    tables[level + 1, line, k] = table[line, kept[k]]
        half[axis], box[BOUND], levels[top + 1] = half[axis] / 2, bound, levels[top]
        _copy(box, stack[top + 1])
        stack[top, axis] -= half[axis]
        stack[top + 1, axis] += half[axis]
        top += 1
    return stack[: top + 1], leader, best, closed, work


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@kernel
def _measure(terms: np.ndarray, kept: np.ndarray, half: np.ndarray, widths: np.ndarray) -> tuple[float, bool]:
    """From a sample of the rows, how far each coordinate moves them, into `widths`.

    Returns how far all but the last do together, and whether curvature matters more for most rows.
    """
    step, last = len(kept) // _SAMPLE + 1, len(half) - 1
    sampled, curved, outer = (len(kept) - 1) // step + 1, 0, 0.0
    for j in range(len(half)):
        widths[j] = 0.0
    for index in range(0, len(kept), step):
        k, spread = kept[index], 0.0
        for j in range(len(half)):
            moved = (abs(terms[0, SLOPES + j, k]) + abs(terms[-1, SLOPES + j, k])) * half[j] / 2
            widths[j] += moved
            spread += moved if j < last else 0.0
        outer, curved = outer + spread / sampled, curved + (2 * terms[0, SLACK, k] > spread)
    return outer, 2 * curved > sampled


@kernel
def _narrow(
    gains: np.ndarray, needed: float, centre: np.ndarray, half: np.ndarray, widths: np.ndarray
) -> float:
    """Cuts the hopeless cells off both ends of the swept coordinate. Returns their highest bound."""
    first, end, dropped, last = 0, CELLS, 0.0, len(half) - 1
    while gains[first] <= needed:
        first, dropped = first + 1, max(dropped, gains[first])
    while gains[end - 1] <= needed:
        end, dropped = end - 1, max(dropped, gains[end - 1])
    centre[last] += ((first + end) / CELLS - 1) * half[last]
    half[last] *= (end - first) / CELLS
    widths[last] *= (end - first) / CELLS
    return dropped


@kernel
def _widest(sizes: np.ndarray, half: np.ndarray) -> int:
    """The coordinate to split, or -1 if rounding forbids it."""
    axis = 0
    for j in range(len(half)):
        axis = j if sizes[j] > sizes[axis] else axis
    return axis if half[axis] > _RESOLUTION else -1
