"""Which poses hang together."""

import numpy as np

from robust_perception.compiled import kernel


def connected_parts(count: int, ends: np.ndarray) -> np.ndarray:
    """For each pose, the first pose that it is connected with."""
    return _union_find(count, np.ascontiguousarray(ends, np.int64).reshape(-1, 2))


@kernel
def _union_find(count: int, ends: np.ndarray) -> np.ndarray:
    """Rem's algorithm. On small graphs, scipy's `connected_components` spends longer on its input."""
    firsts = np.zeros(count, np.int64)
    for pose in range(count):
        firsts[pose] = pose
    for edge in range(len(ends)):
        one, other = ends[edge, 0], ends[edge, 1]
        while firsts[one] != firsts[other]:
            if firsts[one] < firsts[other]:
                one, other = other, one
            following = firsts[one]
            firsts[one], one = firsts[other], following
    for pose in range(count):
        firsts[pose] = firsts[firsts[pose]]
    return firsts
