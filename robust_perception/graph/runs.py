"""Runs: loop closures between neighbouring poses that agree with each other.

A revisit yields a run of true loops, and a look-alike place a run of false ones. Either way its members
are no independent witnesses.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.edges import Edges

_NEIGHBOURS = 15
_MOST_LINKS = 4
_AGREEING_SHARE_OF_REACH, _AGREEING_ANGLE = 0.15, 0.25


def agreeing_pairs(loops: Edges, dead_reckoning: np.ndarray, chains: np.ndarray, reach: float) -> np.ndarray:
    """Enough pairs to connect each run. The loops are sorted by their later pose."""
    distance = _AGREEING_SHARE_OF_REACH * reach
    return _agreeing_neighbours(loops.ends, loops.measurements, dead_reckoning, chains, distance)


@kernel
def _agreeing_neighbours(
    ends: np.ndarray, measurements: np.ndarray, poses: np.ndarray, chains: np.ndarray, distance: float
) -> np.ndarray:
    """Two loops agree if they claim the same correction of the odometry."""
    claims, step, identity = np.zeros((len(ends), 4, 4)), np.eye(4), np.eye(4)
    early, late = np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])
    for edge in range(len(ends)):
        if ends[edge, 0] < ends[edge, 1]:
            lie.multiply(poses[early[edge]], measurements[edge], claims[edge])
        else:
            lie.between(measurements[edge], identity, step)
            lie.multiply(poses[early[edge]], step, claims[edge])

    links, count = np.zeros((_MOST_LINKS * len(ends), 2), np.int64), 0
    claimed, twist = np.eye(4), np.zeros(6)
    for edge in range(len(ends)):
        most = count + _MOST_LINKS
        for other in range(edge - 1, -1, -1):
            if late[edge] - late[other] > _NEIGHBOURS or count == most:
                break
            apart = chains[late[edge]] != chains[late[other]] or chains[early[edge]] != chains[early[other]]
            if apart or abs(early[edge] - early[other]) > _NEIGHBOURS:
                continue
            lie.between(poses[late[other]], poses[late[edge]], step)
            lie.multiply(claims[other], step, claimed)
            lie.between(claims[edge], claimed, step)
            angle = lie.logarithm(step, twist)
            if angle < _AGREEING_ANGLE and twist[0] ** 2 + twist[1] ** 2 + twist[2] ** 2 < distance**2:
                links[count, 0], links[count, 1] = edge, other
                count += 1
    return links[:count]
