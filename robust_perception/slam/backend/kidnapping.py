"""Whether the newest loops agree with each other against the estimate, as after a robot was carried."""

from typing import NamedTuple

import numpy as np

from robust_perception.graph.belief import Belief

WITNESSES = 5
# This share of them must lie within this share of the displacement from its median.
_MAJORITY, _SPREAD = 0.8, 0.2


class Kidnapping(NamedTuple):
    """How far the loops would move and turn the pose that they last touch."""

    metres: float
    radians: float

    def covariance(self) -> np.ndarray:
        return np.diag(np.repeat(self, 3) ** 2)


def detect_kidnapping(belief: Belief) -> Kidnapping | None:
    """None if they do not agree, or one is accepted."""
    graph = belief.graph
    newest = np.flatnonzero(~graph.odometry)[-WITNESSES:]
    ends = graph.edges[newest]
    if len(newest) < WITNESSES or belief.accepted[newest].any() or np.ptp(belief.parts[ends]):
        return None
    first, second = belief.poses[ends.T]
    moves = first @ graph.measurements[newest] @ np.linalg.inv(second)
    moves = np.where((ends[:, 0] < ends[:, 1])[:, None, None], moves, np.linalg.inv(moves))
    place = belief.poses[ends.max(), :, 3]
    shifts = moves @ place - place
    distance = float(np.linalg.norm(usual := np.median(shifts, axis=0)))
    agree = np.linalg.norm(shifts - usual, axis=1) < _SPREAD * distance
    cosine = (np.median(np.trace(moves[:, :3, :3], axis1=1, axis2=2)) - 1) / 2
    angle = float(np.arccos(np.clip(cosine, -1, 1)))
    return Kidnapping(distance, angle) if agree.mean() >= _MAJORITY else None
