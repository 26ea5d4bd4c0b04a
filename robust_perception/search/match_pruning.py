"""Fast match pruning: Cai, Consensus Maximization, chapter 6, Algorithm 3.

If a match is an inlier, every other inlier lies within twice the bound of where that match's own
translation puts it. So one search over yaw bounds the best consensus that holds the match.

Departures: matches are sorted by rise, so each meets only a window of the others, and a histogram
rounded outward replaces the sort.

Matches come as five rows: source x and y, target x and y, and rise (target z minus source z).
"""

import numpy as np

from robust_perception.compiled import in_chunks, kernel
from robust_perception.deadline import Deadline
from robust_perception.search.yaw_arcs import BINS, FULL_TURN, arc, can_align, fill_histogram, to_yaw

_PAIRS_PER_CHUNK = 10_000_000


def consensus_bounds(
    matches: np.ndarray, noise_bound: float, deadline: Deadline
) -> tuple[np.ndarray, np.ndarray]:
    """For each match, a bound on any consensus that holds it, and the yaw at which that is reached."""
    count = matches.shape[1]
    bounds, yaws = np.full(count, count), np.full(count, np.nan)
    reach = 2 * noise_bound * (1 + 1e-9)
    lows = np.searchsorted(matches[4], matches[4] - reach)
    highs = np.searchsorted(matches[4], matches[4] + reach, side='right')

    def bound(start: int, stop: int) -> None:
        if start == 0 or not deadline.passed:
            _bound_matches(matches, reach, lows, highs, start, stop, bounds, yaws)

    in_chunks(bound, count, min(500, max(1, _PAIRS_PER_CHUNK // count)))
    return bounds, yaws


@kernel
def _bound_matches(
    matches: np.ndarray,
    reach: float,
    lows: np.ndarray,
    highs: np.ndarray,
    start: int,
    stop: int,
    bounds: np.ndarray,
    yaws: np.ndarray,
) -> None:
    count = matches.shape[1]
    firsts, lasts, aligns = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    chosen, histogram = np.empty(count, np.int64), np.empty(BINS + 1, np.int64)
    for k in range(start, stop):
        kpx, kpy, kqx, kqy, krise = matches[0, k], matches[1, k], matches[2, k], matches[3, k], matches[4, k]
        low, high = lows[k], highs[k]
        px, py = matches[0, low:high], matches[1, low:high]
        qx, qy, rise = matches[2, low:high], matches[3, low:high], matches[4, low:high]
        # Three loops, because the first vectorises and the second does not branch.
        for i in range(high - low):
            room = reach**2 - (rise[i] - krise) ** 2
            aligns[i] = can_align(px[i] - kpx, py[i] - kpy, qx[i] - kqx, qy[i] - kqy, room)
        found = 0
        for i in range(high - low):
            chosen[found] = i
            found += aligns[i]
        for index in range(found):
            i = chosen[index]
            room = reach**2 - (rise[i] - krise) ** 2
            firsts[index], lasts[index] = arc(px[i] - kpx, py[i] - kpy, qx[i] - kqx, qy[i] - kqy, room)
        fullest = fill_histogram(firsts, lasts, found, histogram)
        bounds[k], yaws[k] = histogram[fullest], to_yaw((fullest + 0.5) * FULL_TURN / BINS)
