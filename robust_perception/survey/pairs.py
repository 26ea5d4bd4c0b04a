"""Measurements between two scans, each made once.

A pose here maps the second scan's surface into the first's, in voxels from their middles. So nothing
depends on the scene's scale, or on how far its coordinates lie from zero.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, transform
from robust_perception.scans.alignment import in_voxels
from robust_perception.scans.evidence import weigh
from robust_perception.scans.global_search import search
from robust_perception.scans.kd_tree import nearest
from robust_perception.scans.refinement import converge, polish
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import reason_against
from robust_perception.survey.repetition import Repetition
from robust_perception.survey.stations import Station
from robust_perception.survey.store import Store

Ends = tuple[int, int]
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
    def __init__(
        self,
        stations: list[Station],
        settings: ScanSettings,
        store: Store,
        timed: Callable[[str, float], None],
    ) -> None:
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
        target, source = (self.scans[each] for each in ends)
        contents = [self.stations[each].cloud.content for each in ends]
        key = ['pair', contents, source.surface.voxel, asdict(self._settings)]
        stored = self._store.get(key)
        self.reused += stored is not None
        if stored is None:
            started, result = time.perf_counter(), search(source, target, self._settings_for(ends))
            if isinstance(result, Refusal):
                stored = result.reason, np.zeros(0)
            else:
                stored = (
                    '',
                    np.append(in_voxels(source, target, result.pose), [result.overlap, result.conflict]),
                )
            self._store.put(key, *stored)
            self._timed('search a pair', started)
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
            started, (target, source) = time.perf_counter(), (self.scans[each] for each in ends)
            [rough] = converge(source.surface, target.surface, [pose])
            before, after = weigh(source, target, [pose, polish(source.surface, target.surface, rough)])
            allowed = self.repetition.leniency(ends) * self._settings.max_conflict
            fits = not reason_against(after, _LEAST_OVERLAP, allowed)
            # With little to hold on to, ICP may wander from a pose that nothing contradicts.
            conflict = after.conflict if fits else min(before.conflict, after.conflict)
            guess.checked = Pair(ends, after.pose, after.overlap * fits, conflict, False)
            self._timed('check a predicted pair', started)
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

    def _settings_for(self, ends: Ends) -> ScanSettings:
        """Most searches are of scans that do not overlap, and a second attempt in 6DOF would double them."""
        ups = [self.scans[end].up for end in ends]
        level = all(up is not None and up[2] > _LEVEL for up in ups)
        # Under `auto`, that attempt is all that a deadline skips.
        return (
            replace(self._settings, deadline=1e-9)
            if level and self._settings.method == 'auto'
            else self._settings
        )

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
