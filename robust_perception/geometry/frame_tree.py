"""TF without tf2_ros, so that a node and an offline run look frames up alike. Stamps are in nanoseconds."""

import threading
from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from robust_perception.geometry.poses import inverse, scaled
from robust_perception.limits import check_count, limit_on

SECOND = 1_000_000_000
_HISTORY = 30 * SECOND
# A transform this much older than the last one means that a bag has started again.
_REWIND = SECOND


class MissingTransform(LookupError):
    pass


@dataclass
class _Link:
    parent: str
    static: bool
    stamps: list[int] = field(default_factory=list)
    poses: list[np.ndarray] = field(default_factory=list)

    def at(self, child: str, stamp: int) -> np.ndarray:
        if self.static or stamp == 0:
            return self.poses[-1]
        if not self.stamps[0] <= stamp <= self.stamps[-1]:
            raise MissingTransform(
                f'{self.parent!r} to {child!r} is known from {self.stamps[0] / SECOND:.3f} '
                f'to {self.stamps[-1] / SECOND:.3f} s, not at {stamp / SECOND:.3f} s'
            )
        after = bisect_left(self.stamps, stamp)
        if self.stamps[after] == stamp:
            return self.poses[after]
        share = (stamp - self.stamps[after - 1]) / (self.stamps[after] - self.stamps[after - 1])
        start = self.poses[after - 1]
        return start @ scaled(inverse(start) @ self.poses[after], share)


class FrameTree:
    """Interpolates and never extrapolates. One thread may add while another looks up."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}
        self._changed = threading.Condition()

    def add(self, parent: str, child: str, stamp: int, pose: np.ndarray, static: bool = False) -> None:
        with self._changed:
            link = self._links.pop(child, None)
            if link:
                self._links[child] = link  # They stay in the order in which they were last heard of.
            else:
                self._make_room()
            if (
                not link
                or static
                or link.static
                or link.parent != parent
                or stamp < link.stamps[-1] - _REWIND
            ):
                link = self._links[child] = _Link(parent, static)
            index = bisect_left(link.stamps, stamp)
            repeated = index < len(link.stamps) and link.stamps[index] == stamp
            link.stamps[index : index + repeated], link.poses[index : index + repeated] = [stamp], [pose]
            expired = max(
                0, bisect_left(link.stamps, stamp - _HISTORY) - 1, len(link.stamps) - limit_on('transforms')
            )
            del link.stamps[:expired], link.poses[:expired]
            self._changed.notify_all()

    def rewind(self, stamp: int) -> None:
        """Forget the moving frames that were last heard of well after this stamp."""
        with self._changed:
            self._links = {
                child: link
                for child, link in self._links.items()
                if link.static or link.stamps[-1] <= stamp + _REWIND
            }

    def parent(self, child: str) -> str | None:
        with self._changed:
            link = self._links.get(child)
        return link.parent if link else None

    def lookup(self, target: str, source: str, stamp: int, wait: float = 0.0) -> np.ndarray:
        """The pose of `source` in `target`, waiting up to `wait` seconds. Stamp 0 takes the latest."""

        def known() -> bool:
            try:
                self._lookup(target, source, stamp)
            except MissingTransform:
                return False
            return True

        with self._changed:
            self._changed.wait_for(known, wait)
            return self._lookup(target, source, stamp)

    def _make_room(self) -> None:
        """Trackers name a new frame for each object, so the moving frame that is longest unheard of goes."""
        if len(self._links) >= limit_on('frames'):
            if stale := next((child for child, link in self._links.items() if not link.static), None):
                del self._links[stale]
            check_count('with it TF', len(self._links) + 1, 'frames')

    def _lookup(self, target: str, source: str, stamp: int) -> np.ndarray:
        chains = self._ancestors(target), self._ancestors(source)
        common = next((frame for frame in chains[0] if frame in chains[1]), None)
        if common is None:
            raise MissingTransform(f'TF does not connect {target!r} and {source!r}')
        poses = [np.eye(4), np.eye(4)]
        for side, chain in enumerate(chains):
            for frame in chain[: chain.index(common)]:
                poses[side] = self._links[frame].at(frame, stamp) @ poses[side]
        return inverse(poses[0]) @ poses[1]

    def _ancestors(self, frame: str) -> list[str]:
        chain = [frame]
        while (parent := self.parent(chain[-1])) is not None and parent not in chain:
            chain.append(parent)
        return chain
