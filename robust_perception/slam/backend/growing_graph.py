"""A pose graph that only grows, at a constant cost for each pose and edge."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from robust_perception.geometry.poses import inverse
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.slam.timeline import REWIND

# Dead reckoning over absurd edges must not leave the range that a PoseGraph takes.
_FARTHEST = 1e11


class Rows:
    """An array that is appended to. Views that were taken earlier stay valid."""

    def __init__(self, *shape: int, kind: type = float) -> None:
        self._buffer: np.ndarray = np.empty((64, *shape), kind)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def array(self) -> np.ndarray:
        return self._buffer[: self._count]

    def append(self, row: Any) -> None:
        if self._count == len(self._buffer):
            self._buffer = np.concatenate([self._buffer, np.empty_like(self._buffer)])
        self._buffer[self._count] = row
        self._count += 1


class GrowingGraph:
    """A chain is a set of poses that odometry connects. It is named by its first place."""

    def __init__(self) -> None:
        self.keys: list[Hashable] = []
        self.places: dict[Hashable, int] = {}
        self.stamps, self.chains = Rows(kind=np.int64), Rows(kind=np.int64)
        self.reckoned = Rows(4, 4)
        """Each pose by odometry alone, in the frame of its chain."""
        self.evidence = 0
        """How many edges do more than lengthen a chain, and so can change a verdict."""
        self._edges, self._odometry = Rows(2, kind=np.int64), Rows(kind=bool)
        self._measurements, self._information = Rows(4, 4), Rows(6, 6)
        self._snapshot: PoseGraph | None = None

    @property
    def size(self) -> int:
        return len(self.keys) + len(self._edges)

    def add_pose(self, key: Hashable, stamp: int, pose: np.ndarray) -> None:
        place = self.places[key] = len(self.keys)
        self.keys.append(key)
        self.stamps.append(stamp)
        self.chains.append(place)
        self.reckoned.append(pose)
        self._snapshot = None

    def add_loop(self, first: int, second: int, motion: np.ndarray, information: np.ndarray) -> None:
        self._add_edge(first, second, motion, information, odometry=False)
        self.evidence += 1

    def add_odometry(
        self, first: Hashable, second: Hashable, stamp: int, motion: np.ndarray, information: np.ndarray
    ) -> None:
        """Adds the poses that are new."""
        self.evidence += first in self.places and second in self.places
        for key in (first, second):
            if key not in self.places:
                self.add_pose(key, stamp, np.eye(4))
        ends = self.places[first], self.places[second]
        self._add_edge(*ends, motion, information, odometry=True)
        self._mend_stamp(*ends)
        if self.chains.array[ends[0]] < self.chains.array[ends[1]]:
            self._attach(ends[0], ends[1], motion)
        elif self.chains.array[ends[0]] > self.chains.array[ends[1]]:
            self._attach(ends[1], ends[0], inverse(motion))

    def stamp_of(self, key: Hashable) -> int:
        """0 if the pose or its time is not known."""
        return int(self.stamps.array[self.places[key]]) if key in self.places else 0

    def newest(self, among: np.ndarray | bool = True) -> int:
        """By stamp, since an edge that fills a gap brings old poses late."""
        stamps = np.where(among, self.stamps.array, np.iinfo(np.int64).min)
        return len(stamps) - 1 - int(np.argmax(stamps[::-1]))

    def snapshot(self) -> PoseGraph:
        """It never changes, so another thread may read it. The same object comes until the graph grows."""
        if self._snapshot is None:
            self._snapshot = PoseGraph(
                keys=tuple(self.keys),
                edges=self._edges.array,
                measurements=self._measurements.array,
                information=self._information.array,
                odometry=self._odometry.array,
                poses=np.clip(self.reckoned.array, -_FARTHEST, _FARTHEST),
            )
        return self._snapshot

    def _add_edge(
        self, first: int, second: int, motion: np.ndarray, information: np.ndarray, odometry: bool
    ) -> None:
        self._edges.append((first, second))
        self._measurements.append(motion)
        self._information.append(information)
        self._odometry.append(odometry)
        self._snapshot = None

    def _mend_stamp(self, first: int, second: int) -> None:
        """A stamp far ahead of both its neighbours' would make its pose the newest for ever."""
        if 0 < first == second - 1 and self.chains.array[first - 1] == self.chains.array[first]:
            before, stamp, after = self.stamps.array[first - 1 : second + 1].tolist()
            if 0 < before < after < stamp - REWIND:
                self.stamps.array[first] = (before + after) // 2

    def _attach(self, fixed: int, moved: int, motion: np.ndarray) -> None:
        chains, poses = self.chains.array, self.reckoned.array
        start = chains[moved]
        members = start + np.flatnonzero(chains[start:] == start)
        # A true inverse: with the transpose, rounding would grow from one joining to the next.
        relative = np.linalg.solve(poses[moved], poses[members])
        poses[members] = poses[fixed] @ motion @ relative
        chains[members] = chains[fixed]
