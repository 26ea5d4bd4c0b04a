"""Measurements between two scans, each made once.

A pose here maps the second scan's surface into the first's, in voxels from their middles. So nothing
depends on the scene's scale, or on how far its coordinates lie from zero.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, transform
from robust_perception.scans.alignment import in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.global_search import search
from robust_perception.scans.kd_tree import nearest
from robust_perception.scans.refinement import refine
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import Prior, reason_against
from robust_perception.survey.repetition import Repetition
from robust_perception.survey.stations import Station
from robust_perception.survey.store import Store

Ends = tuple[int, int]
Timed = Callable[[str], AbstractContextManager[None]]
"""Counts the time spent inside towards the named stage."""
# A pair with this overlap is one whole vote for, and a contradiction between scans this close one against.
WHOLE_VOTE = 0.25
# Unrelated surfaces agree by up to 3 % once ICP has pulled them together.
_LEAST_OVERLAP = 0.04
# True poses of sparse or moving scans reach this much conflict, and wrong ones are mostly above 0.7.
_CONTRADICTION = 0.45
_LEVEL = np.cos(np.radians(5))
_NEAR, _SAMPLE = 4.0, 200
# Guesses closer than this, in voxels, converge alike.
_SAME_GUESS = 1.5
# Names a stored search. Change it with the verdict, so that a resumed survey trusts no older one.
_SEARCH = 'scored pair'


@dataclass(frozen=True, eq=False)
class Pair:
    ends: Ends
    pose: np.ndarray
    overlap: float
    conflict: float
    searched: bool
    """Found with no guess. Otherwise it was refined from the pose that other pairs imply."""

    @property
    def vote(self) -> float:
        return min(1.0, self.overlap / WHOLE_VOTE)

    def towards(self, scan: int) -> np.ndarray:
        """The pose of this end in the frame of the other."""
        return self.pose if scan == self.ends[1] else inverse(self.pose)


@dataclass(eq=False)
class _Guess:
    pose: np.ndarray
    nearness: float
    checked: Pair | None = None


class Pairs:
    def __init__(self, stations: list[Station], settings: ScanSettings, store: Store, timed: Timed) -> None:
        self.stations, self.scans = stations, [station.scan for station in stations]
        self.found: dict[Ends, Pair] = {}
        self.refused: dict[Ends, str] = {}
        self.reused = 0
        self.changes = 0
        """Grows whenever `found` may have changed."""
        self.repetition = Repetition(stations, settings.max_conflict)
        self._settings, self._store, self._timed = settings, store, timed
        self._guesses: dict[Ends, list[_Guess]] = defaultdict(list)
        self._samples = [scan.surface.points[scan.surface.reliable_sample(_SAMPLE)] for scan in self.scans]

    def ends(self, one: int, other: int) -> Ends:
        """Overlap is a share of the second scan, so that is the smaller. The input's order plays no part."""
        ranks = [(len(self.scans[each]), self.stations[each].cloud.content, each) for each in (one, other)]
        return (one, other) if ranks[0] > ranks[1] else (other, one)

    def radius(self, scan: int) -> float:
        return float(np.sqrt(np.mean(np.sum(self._samples[scan] ** 2, axis=1))))

    def gap(self, ends: Ends, pose: np.ndarray, other: np.ndarray) -> float:
        """How far apart two poses put the second scan's points, as a root mean square."""
        return self.scans[ends[1]].surface.gap(pose, other)

    def is_searched(self, ends: Ends) -> bool:
        return ends in self.found or ends in self.refused

    def search(self, ends: Ends) -> None:
        contents = [self.stations[each].cloud.content for each in ends]
        key = [_SEARCH, contents, self.scans[ends[1]].surface.voxel, asdict(self._settings)]
        stored = self._store.get(key)
        self.reused += stored is not None
        if stored is None:
            with self._timed('search a pair'):
                stored = self._searched(ends)
                self._store.put(key, *stored)
        reason, numbers = stored
        if reason:
            self.refused[ends] = reason
        else:
            self._admit(Pair(ends, numbers[:16].reshape(4, 4), numbers[16], numbers[17], True))

    def nearness(self, ends: Ends, pose: np.ndarray) -> float:
        """The share of either scan that comes close to the other under this pose."""
        return self._guess(ends, pose).nearness

    def check(self, ends: Ends, pose: np.ndarray) -> Pair:
        """The best fit near this pose, however bad."""
        guess = self._guess(ends, pose)
        if guess.checked is None:
            target, source = (self.scans[each] for each in ends)
            with self._timed('check a predicted pair'):
                before, after = weigh(source, target, [pose, refine(source.surface, target.surface, pose)])
            allowed = self.repetition.leniency(ends) * self._settings.max_conflict
            fits = not reason_against(after, _LEAST_OVERLAP, allowed)
            # With little to hold on to, ICP may wander from a pose that nothing contradicts.
            conflict = after.conflict if fits else min(before.conflict, after.conflict)
            guess.checked = Pair(ends, after.pose, after.overlap * fits, conflict, False)
        return guess.checked

    def contradicts(self, checked: Pair) -> bool:
        limit = max(_CONTRADICTION, self._settings.max_conflict)
        return checked.conflict > self.repetition.leniency(checked.ends) * limit

    def _admit(self, pair: Pair) -> None:
        """A pair of look-alikes puts the earlier pairs of its scans in doubt too."""
        self.found[pair.ends] = pair
        self.changes += 1
        if self.repetition.learn_from(pair.ends, pair.overlap, pair.conflict):
            self._guesses.clear()
        for each in list(self.found.values()):
            if doubt := self.repetition.doubt(each.ends, each.overlap, each.conflict):
                self.refused[each.ends] = doubt
                del self.found[each.ends]

    def _searched(self, ends: Ends) -> tuple[str, np.ndarray]:
        """As the store keeps it: the reason for a refusal, or else the pose, the overlap and the conflict."""
        (target, source), settings = (self.scans[each] for each in ends), self._settings
        # Most searches are of scans that do not overlap, and a second attempt in 6DOF would double them.
        level = all(up is not None and up[2] > _LEVEL for up in (target.up, source.up))
        result = search(source, target, settings, Prior(level=level and settings.method == 'auto'))
        if isinstance(result, Refusal):
            return result.reason, np.zeros(0)
        return '', np.append(in_voxels(source, target, result.pose), [result.overlap, result.conflict])

    def _guess(self, ends: Ends, pose: np.ndarray) -> _Guess:
        for known in self._guesses[ends]:
            if self.gap(ends, known.pose, pose) < _SAME_GUESS:
                return known
        nearness = max(
            np.mean(
                nearest(self.scans[fixed].surface.tree, transform(motion, self._samples[moved]), _NEAR) >= 0
            )
            for (fixed, moved), motion in ((ends, pose), (ends[::-1], inverse(pose)))
        )
        self._guesses[ends].append(_Guess(pose, float(nearness)))
        return self._guesses[ends][-1]
