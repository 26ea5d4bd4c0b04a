"""Loop clusters: loop closures between neighbouring poses that agree with each other.

A revisit yields a cluster of true loops, and a look-alike place one of false loops. Either way its members
are not independent evidence.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.factors import Factors

_NEIGHBOURS = 15
SEGMENT = 2 * _NEIGHBOURS
"""Loops of one cluster that lie so many poses apart are independent."""
RESOLUTION = 0.25
"""The share by which two headings, or two maps, must differ to count as different."""
_MOST_LINKS = 4
COARSEST = 0.125
"""The largest error of a true loop, as a share of a near miss: of the reach, or of a radian."""


@kernel
def agreeing_pairs(loops: Factors, poses: np.ndarray, chains: np.ndarray, reach: float) -> np.ndarray:
    """Enough pairs to connect each cluster. The loops are sorted by their later pose.

    Two loops agree if they claim the same correction of the odometry, which gave `poses`.
    """
    ends, measurements, distance = loops.ends, loops.measurements, COARSEST * reach
    early, late = np.zeros(len(ends), np.int64), np.zeros(len(ends), np.int64)
    links, count = np.zeros((_MOST_LINKS * len(ends), 2), np.int64), 0
    for edge in range(len(ends)):
        early[edge], late[edge] = min(ends[edge, 0], ends[edge, 1]), max(ends[edge, 0], ends[edge, 1])
        claim, most = lie.reckoned(poses, ends, measurements, edge), count + _MOST_LINKS
        for other in range(edge - 1, -1, -1):
            if late[edge] - late[other] > _NEIGHBOURS or count == most:
                break
            apart = chains[late[edge]] != chains[late[other]] or chains[early[edge]] != chains[early[other]]
            if apart or abs(early[edge] - early[other]) > _NEIGHBOURS:
                continue
            step = lie.between(lie.load(poses, late[other]), lie.load(poses, late[edge]))
            claimed = lie.compose(lie.reckoned(poses, ends, measurements, other), step)
            shift, turn, _ = lie.logarithm(lie.between(claim, claimed))
            if lie.dot(turn, turn) < RESOLUTION**2 and lie.dot(shift, shift) < distance**2:
                links[count, 0], links[count, 1] = edge, other
                count += 1
    return links[:count]


def middles(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of these edges, the middle one of each group, ordered by group."""
    rows = rows[np.argsort(groups[rows], kind='stable')]
    starts = run_starts(groups[rows])
    return rows[(starts[:-1] + starts[1:]) // 2]


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and where the last ends."""
    new = np.ones(len(values) + 1, bool)
    new[1:-1] = values[1:] != values[:-1]
    return new.nonzero()[0]
