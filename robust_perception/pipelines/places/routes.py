"""Where the keyframes lie from the robot, by the surest route over odometry and measured revisits.

It does not wait for the corrected path, so what is proposed does not depend on any timing.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse


class Bearing(NamedTuple):
    slack: float
    """How far off it can be."""
    pose: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.pose[:3, 3]))


class Routes:
    """Poses are those of a keyframe's points. The robot is known relative to one keyframe, its anchor."""

    def __init__(self) -> None:
        self._links: defaultdict[int, dict[int, Bearing]] = defaultdict(dict)
        self._anchor: tuple[int, Bearing] | None = None

    def lose(self) -> None:
        self._anchor = None

    def move(self, motion: np.ndarray, slack: float) -> None:
        if self._anchor:
            place, bearing = self._anchor
            self._anchor = place, Bearing(bearing.slack + slack, inverse(motion) @ bearing.pose)

    def sight(self, place: int, bearing: Bearing) -> None:
        """The keyframe lies at this bearing from the robot. It is linked to the anchor, and replaces it."""
        if self._anchor and self._anchor[0] != place:
            anchor, known = self._anchor
            link = Bearing(known.slack + bearing.slack, inverse(known.pose) @ bearing.pose)
            if place not in self._links[anchor] or link.slack < self._links[anchor][place].slack:
                self._links[anchor][place] = link
                self._links[place][anchor] = Bearing(link.slack, inverse(link.pose))
        self._anchor = place, bearing

    def bearings(self) -> dict[int, Bearing]:
        """Of each keyframe that a route leads to, by Dijkstra's algorithm."""
        if not self._anchor:
            return {}
        start, bearing = self._anchor
        found: dict[int, Bearing] = {}
        queue = [(bearing.slack, start, -1)]
        while queue:
            slack, place, before = heapq.heappop(queue)
            if place in found:
                continue
            pose = bearing.pose if before < 0 else found[before].pose @ self._links[before][place].pose
            found[place] = Bearing(slack, pose)
            for other, link in self._links[place].items():
                if other not in found:
                    heapq.heappush(queue, (slack + link.slack, other, place))
        return found
