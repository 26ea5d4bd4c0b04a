"""Separators that cut a large graph into small domains, by George and Liu's level structures.

A greedy ordering sees only a pose's neighbours, and on a wide map it grows long, ragged fronts. Taking the
domains first and the separators last is the multisection of Ashcraft and Liu, 1998.
"""

import numpy as np
from numba import int64

from robust_perception.compiled import kernel

_DOMAIN = 1000
# The smaller side of a cut has at least one in so many of the poses, which bounds the depth.
_BALANCE = 8


@kernel
def separators(firsts: np.ndarray, lasts: np.ndarray, links: np.ndarray) -> np.ndarray:
    """A mask of the poses. Each one's neighbours are `links[firsts[pose]:lasts[pose]]`."""
    count = len(lasts)
    cut, done = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    queue, levels = np.zeros(count, np.int32), np.full(count, -1, np.int32)
    for seed in range(count):
        while not done[seed] and not cut[seed]:
            size = _search(firsts, lasts, links, cut, seed, queue, levels)
            level = -1
            if size > _DOMAIN:  # From a far corner, the levels run across the part.
                for pose in queue[:size]:
                    levels[pose] = -1
                _search(firsts, lasts, links, cut, int64(queue[size - 1]), queue, levels)
                level = _narrowest(firsts, lasts, links, queue[:size], levels)
            for pose in queue[:size]:
                done[pose] = level < 0
                cut[pose] = levels[pose] == level and _leads_on(firsts, lasts, links, pose, levels)
                levels[pose] = -1
    return cut


@kernel
def _search(
    firsts: np.ndarray,
    lasts: np.ndarray,
    links: np.ndarray,
    cut: np.ndarray,
    start: int,
    queue: np.ndarray,
    levels: np.ndarray,
) -> int:
    """Breadth first, within the cuts. Returns how many poses it has put into `queue`."""
    queue[0], levels[start], front, size = start, 0, 0, 1
    while front < size:
        pose, front = queue[front], front + 1
        for link in range(firsts[pose], lasts[pose]):
            other = links[link]
            if levels[other] < 0 and not cut[other]:
                queue[size], levels[other], size = other, levels[pose] + 1, size + 1
    return size


@kernel
def _leads_on(
    firsts: np.ndarray, lasts: np.ndarray, links: np.ndarray, pose: int, levels: np.ndarray
) -> bool:
    found = False
    for link in range(firsts[pose], lasts[pose]):
        found |= levels[links[link]] > levels[pose]
    return found


@kernel
def _narrowest(
    firsts: np.ndarray, lasts: np.ndarray, links: np.ndarray, part: np.ndarray, levels: np.ndarray
) -> int:
    """The level with the shortest cut for each pose of its smaller side, or -1 if none is balanced."""
    best, least, width = -1, np.inf, 0
    for row in range(len(part) - 1):
        width += _leads_on(firsts, lasts, links, part[row], levels)
        if levels[part[row + 1]] > levels[part[row]]:
            smaller = min(row + 1 - width, len(part) - row - 1)
            if _BALANCE * smaller >= len(part) and width < least * smaller:
                best, least = levels[part[row]], width / smaller
            width = 0
    return best
