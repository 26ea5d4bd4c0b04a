"""What satellite fixes say of a robot that has no pose. They can be far off, whatever they claim.

A fix helps where retrieval would miss the place. It does not make a search that succeeds any cheaper, since
what fits near it must still beat the whole map.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, transform
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.scans.alignment import Alignment
from robust_perception.slam.localisation.sites import Circle, Site

# In metres, beyond three stated deviations. Reflections put a fix off by tens of metres.
_RADIUS = 100.0
# In seconds. Fixes can be wrong for a minute, so they must agree for longer, within the time that is kept.
_LASTING, _KEPT = 90.0, 120.0
# In seconds: the most between a fix and its scan, and the least between two fixes that are kept.
_RECENT, _APART = 3.0, 0.9
_MOST_HEARD = 500
# While nothing fits near the fix, one search in so many is of the whole map.
_WHOLE_EVERY = 3


class HeardFixes:
    """The latest usable ones. Any thread may add."""

    def __init__(self) -> None:
        self._fixes: deque[Fix] = deque(maxlen=_MOST_HEARD)

    def __len__(self) -> int:
        return len(self._fixes)

    def add(self, fix: Fix) -> None:
        try:
            fix.check()
        except InputError:
            return
        if not fix.is_void:
            self._fixes.append(fix)

    def at(self, stamp: int) -> Fix | None:
        nearest = min(self._fixes.copy(), key=lambda each: abs(each.stamp - stamp), default=None)
        return nearest if nearest and abs(nearest.stamp - stamp) <= _RECENT * SECOND else None


class _Kept(NamedTuple):
    time: int
    seconds: float
    """Those that it stands for."""
    circle: Circle
    reckoned: np.ndarray
    """Where odometry had the sensor."""


class Vicinity(NamedTuple):
    """The fixes along one unbroken stretch of odometry. A step returns a new one."""

    site: Site | None = None
    kept: tuple[_Kept, ...] = ()
    reckoned: np.ndarray = np.eye(4)
    circle: Circle | None = None
    """That of a recent fix, if the map has a keyframe in it."""
    searches: int = 0

    def after(self, motion: np.ndarray | None, time: int, fix: Fix | None, site: Site) -> 'Vicinity':
        """`motion` is the sensor's since the last scan, and None if odometry was lost."""
        kept: tuple[_Kept, ...] = ()
        reckoned = np.eye(4)
        if motion is not None and site is self.site:
            kept = tuple(each for each in self.kept if time - each.time < _KEPT * SECOND)
            reckoned = self.reckoned @ motion
        if not fix or (centre := site.position_of(fix)) is None:
            return Vicinity(site, kept, reckoned, None, self.searches)
        circle = Circle(centre, _RADIUS + 3 * float(np.sqrt(np.diag(fix.stated_covariance())[:2].max())))
        seconds = (time - kept[-1].time) / SECOND if kept else _APART
        # A receiver that has lost the sky may repeat its last position for ever.
        if seconds >= _APART and not (kept and np.array_equal(centre, kept[-1].circle.centre)):
            kept = (*kept, _Kept(time, min(seconds, _RECENT), circle, reckoned[:3, 3]))
        return Vicinity(site, kept, reckoned, circle if site.meets(circle) else None, self.searches)

    @property
    def is_whole_due(self) -> bool:
        return not self.searches % _WHOLE_EVERY

    def bears_out(self, pose: np.ndarray) -> bool:
        return self._seconds(pose, inside=True) >= _LASTING

    def speaks_against(self, pose: np.ndarray) -> bool:
        return self._seconds(pose, inside=False) >= _LASTING

    def sifted(self, tied: list[Alignment]) -> list[Alignment]:
        """Without the poses that the fixes speak against, if they bear out another."""
        if not any(self.bears_out(each.pose) for each in tied):
            return tied
        return [each for each in tied if not self.speaks_against(each.pose)]

    def _seconds(self, pose: np.ndarray, inside: bool) -> float:
        """For how long a sensor that is now at this pose was inside the fixes' circles, or outside."""
        if not self.kept:
            return 0.0
        way = transform(pose @ inverse(self.reckoned), np.array([each.reckoned for each in self.kept]))
        pairs = zip(self.kept, way, strict=True)
        return sum(each.seconds for each, position in pairs if each.circle.holds(position) == inside)


NO_FIXES = Vicinity()
