"""Which poses hang together, and how far apart two maps of them are."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import transform
from robust_perception.problems.point_matches import Rigid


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


def distance_between(first: np.ndarray, second: np.ndarray, parts: np.ndarray) -> float:
    """The RMS distance between two sets of poses, with each part aligned by itself."""
    squares = 0.0
    for part in np.unique(parts):
        source, target = first[parts == part, :3, 3], second[parts == part, :3, 3]
        pose = Rigid(np.hstack([source, target])).solve(np.ones(len(source)))
        squares += np.sum((transform(pose, source) - target) ** 2)
    return float(np.sqrt(squares / len(first)))
