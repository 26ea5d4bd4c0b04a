"""Whether the newest loops agree with each other against the estimate, as after a robot was carried."""

import numpy as np

from robust_perception.graph.belief import Belief

WITNESSES = 10
# This share of them must lie within this share of the displacement from its median.
_MAJORITY, _SPREAD = 0.8, 0.2


def dissent(belief: Belief) -> float:
    """How far they would move the pose that they last touch. 0 if they do not agree, or one is accepted."""
    graph = belief.graph
    newest = np.flatnonzero(~graph.odometry)[-WITNESSES:]
    ends = graph.edges[newest]
    if len(newest) < WITNESSES or belief.accepted[newest].any() or np.ptp(belief.parts[ends]):
        return 0.0
    first, second = belief.poses[ends.T]
    moves = first @ graph.measurements[newest] @ np.linalg.inv(second)
    moves = np.where((ends[:, 0] < ends[:, 1])[:, None, None], moves, np.linalg.inv(moves))
    place = belief.poses[ends.max(), :, 3]
    shifts = moves @ place - place
    distance = float(np.linalg.norm(usual := np.median(shifts, axis=0)))
    agree = np.linalg.norm(shifts - usual, axis=1) < _SPREAD * distance
    return distance if agree.mean() >= _MAJORITY else 0.0
