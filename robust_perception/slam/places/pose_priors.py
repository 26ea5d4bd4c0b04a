"""Where the keyframes lie from the robot, by the surest route over odometry and measured revisits.

It does not wait for the corrected path, so what is proposed does not depend on any timing.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse


class PosePrior(NamedTuple):
    drift_bound: float
    """How far off it can be."""
    pose: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.pose[:3, 3]))


class PosePriors:
    """Poses are those of a keyframe's points. The robot is known relative to one keyframe, its anchor."""

    def __init__(self) -> None:
        self._links: defaultdict[int, dict[int, PosePrior]] = defaultdict(dict)
        self._anchor: tuple[int, PosePrior] | None = None

    def lose(self) -> None:
        self._anchor = None

    def move(self, motion: np.ndarray, drift_bound: float) -> None:
        if self._anchor:
            place, prior = self._anchor
            self._anchor = place, PosePrior(prior.drift_bound + drift_bound, inverse(motion) @ prior.pose)

    def observe(self, place: int, prior: PosePrior) -> None:
        """The keyframe lies here from the robot. It is linked to the anchor, and replaces it."""
        if self._anchor and self._anchor[0] != place:
            anchor, known = self._anchor
            link = PosePrior(known.drift_bound + prior.drift_bound, inverse(known.pose) @ prior.pose)
            if place not in self._links[anchor] or link.drift_bound < self._links[anchor][place].drift_bound:
                self._links[anchor][place] = link
                self._links[place][anchor] = PosePrior(link.drift_bound, inverse(link.pose))
        self._anchor = place, prior

    def link_all(self, poses: dict[int, np.ndarray], drift_bound: float) -> None:
        """Keyframes whose poses a graph has settled, each by way of the first."""
        for place, pose in poses.items():
            if place != (hub := next(iter(poses))):
                self._links[hub][place] = PosePrior(drift_bound, inverse(poses[hub]) @ pose)
                self._links[place][hub] = PosePrior(drift_bound, inverse(pose) @ poses[hub])

    def of_keyframes(self) -> dict[int, PosePrior]:
        """Each one that a route leads to, by Dijkstra's algorithm."""
        if not self._anchor:
            return {}
        start, prior = self._anchor
        found: dict[int, PosePrior] = {}
        queue = [(prior.drift_bound, start, -1)]
        while queue:
            drift_bound, place, before = heapq.heappop(queue)
            if place in found:
                continue
            pose = prior.pose if before < 0 else found[before].pose @ self._links[before][place].pose
            found[place] = PosePrior(drift_bound, pose)
            for other, link in self._links[place].items():
                if other not in found:
                    heapq.heappush(queue, (drift_bound + link.drift_bound, other, place))
        return found
