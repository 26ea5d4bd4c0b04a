"""Which pose, if any, the geometry singles out: the best score, by a margin over chance and over rivals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.compiled import together
from robust_perception.estimate import Refusal
from robust_perception.scans.evidence import TOUCHING, Evidence, weigh
from robust_perception.scans.likelihood import Score, scores
from robust_perception.scans.proposers import Hypothesis
from robust_perception.scans.refinement import converge, polish
from robust_perception.scans.repeats import half_turned_poses, slid_poses
from robust_perception.scans.scan import Scan

# Poses that move the source's points less than this far apart, in voxels RMS, are one pose.
_SAME_POSE = 4.0
# The log of the odds that a pose needs against chance, and against each rival.
_MARGIN = 2.0
# Points enough to tell which poses are worth polishing.
_ROUGH_SAMPLE = 1000
_IF_MOVING = '; raise max_conflict if much of the scene moves'


class Prior(NamedTuple):
    """What the caller knows about two scans without looking at them."""

    overlapping: bool = False
    """One was taken just after the other, so a pose only has to be likelier than chance."""
    one_sensor: bool = False
    """Neither can be a mirror image of the other."""
    level: bool = False
    """Their up directions can be trusted, so there is no second attempt in 6DOF."""
    long_shot: bool = False
    """They are probably of different places, so only the first and quickest attempt is made."""

    @property
    def least_score(self) -> float:
        return 0.0 if self.overlapping else _MARGIN


NO_PRIOR = Prior()


class Candidate(NamedTuple):
    hypothesis: Hypothesis
    evidence: Evidence
    polished: bool = False

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.evidence.pose) < 0)


Ranking = list[tuple[Score, Candidate]]
"""Distinct poses, the best first."""


def same_pose(source: Scan, first: np.ndarray, second: np.ndarray) -> bool:
    return source.surface.gap(first, second) <= _SAME_POSE


def coincide(source: Scan, first: np.ndarray, second: np.ndarray) -> bool:
    """Closer than `same_pose`: polishing would take both to one place."""
    return source.surface.gap(first, second) < TOUCHING


class _Weighed(Protocol):
    @property
    def overlap(self) -> float: ...

    @property
    def conflict(self) -> float: ...


def figures_of(evidence: _Weighed) -> dict[str, float]:
    return {'overlap': evidence.overlap, 'conflict': evidence.conflict}


def reason_against(evidence: _Weighed, min_overlap: float, max_conflict: float) -> str | None:
    """Which of the user's limits a pose breaks."""
    if evidence.overlap < min_overlap:
        overlap, least = told_apart(evidence.overlap, min_overlap, 0, '%')
        return f'only {overlap} of the surfaces agree, where min_overlap asks for {least}'
    if evidence.conflict > max_conflict:
        conflict, most = told_apart(evidence.conflict, max_conflict, 0, '%')
        return (
            f'{evidence.overlap:.0%} of the surfaces agree, but {conflict} stand where the other scan saw '
            f'empty space, and max_conflict allows {most}'
        )
    return None


class Verifier:
    """The hypotheses for one pair of scans, whoever proposed them."""

    def __init__(self, source: Scan, target: Scan, max_conflict: float, prior: Prior) -> None:
        self._source, self._target, self._max_conflict, self._prior = source, target, max_conflict, prior
        self.candidates: list[Candidate] = []
        self._challenged: list[np.ndarray] = []

    def add(self, hypotheses: list[Hypothesis], repeated: bool = False) -> None:
        """Unless `repeated` ones are wanted, a pose stays with the method that reached it first."""
        source, target = self._source, self._target
        poses = converge(source.surface, target.surface, [each.pose for each in hypotheses])
        known = [] if repeated else [each.evidence.pose for each in self.candidates]
        new = [
            row for row, pose in enumerate(poses) if not any(coincide(source, pose, each) for each in known)
        ]
        evidence = weigh(source, target, [poses[row] for row in new], _ROUGH_SAMPLE)
        self.candidates += map(Candidate, [hypotheses[row] for row in new], evidence)

    def is_new(self, pose: np.ndarray) -> bool:
        """Whether ICP could take it anywhere that it has not taken another."""
        return not any(same_pose(self._source, pose, each.hypothesis.pose) for each in self.candidates)

    def polished(self, candidate: Candidate) -> Candidate:
        if candidate.polished:
            return candidate
        pose = polish(self._source.surface, self._target.surface, candidate.evidence.pose)
        return Candidate(candidate.hypothesis, weigh(self._source, self._target, [pose])[0], True)

    def verdict(self) -> Candidate | Refusal:
        if not self.candidates:
            return Refusal('no_consensus', 'no group of matches agrees on a pose')
        ranked = self._ranked()
        score, leader = ranked[0]
        if score.against_chance >= self._prior.least_score and self._challenge(leader):
            ranked = self._ranked()
        return choose(ranked, self._prior.least_score, self._max_conflict)

    def contenders(self) -> list[Candidate]:
        """After the verdict `ambiguous`: the best pose, and those that it does not beat."""
        (best, _), *_ = ranked = [(score, each) for score, each in self._ranked() if not each.mirrored]
        return [each for score, each in ranked if score.against_rivals > best.against_rivals - _MARGIN]

    def _challenge(self, leader: Candidate) -> bool:
        """Add the rivals that matches seldom propose: the pose slid or turned round, and a mirror image."""
        source, target, pose = self._source, self._target, leader.evidence.pose
        if leader.mirrored or any(same_pose(source, pose, each) for each in self._challenged):
            return False
        self._challenged.append(pose)
        matches = leader.hypothesis.matches
        kinds = [partial(slid_poses, source.surface, target.surface, pose)]
        if source.up is not None:
            kinds.append(partial(half_turned_poses, source.surface, target.surface, pose, source.up))
        if not self._prior.one_sensor:
            kinds.append(partial(matches.mirror_images))
        self.add([Hypothesis(each, 'repeats', matches) for copies in together(*kinds) for each in copies])
        return True

    def _ranked(self) -> Ranking:
        """Any pose that could decide the verdict is polished first."""
        while True:
            poses, rows = [each.evidence.pose for each in self.candidates], list[int]()
            for _, row in self._sorted(range(len(poses))):
                if not any(same_pose(self._source, poses[row], poses[other]) for other in rows):
                    rows.append(row)
            ranked = self._sorted(rows)
            best = ranked[0][0]
            floor = (
                best.against_rivals
                if best.against_chance > self._prior.least_score
                else self._prior.least_score
            )
            close = [row for score, row in ranked if score.against_chance > floor - 2 * _MARGIN]
            if all(self.candidates[row].polished for row in close):
                return [(score, self.candidates[row]) for score, row in ranked]
            for row in close:
                self.candidates[row] = self.polished(self.candidates[row])

    def _sorted(self, rows: Sequence[int]) -> list[tuple[Score, int]]:
        views = self._source.has_view + self._target.has_view
        found = scores([self.candidates[row].evidence for row in rows], views, self._max_conflict)
        return sorted(zip(found, rows, strict=True), reverse=True)


def choose(ranked: Ranking, least_score: float, max_conflict: float) -> Candidate | Refusal:
    (score, best), *rivals = [(score, each) for score, each in ranked if not each.mirrored]
    conflict, figures = reason_against(best.evidence, 0.0, max_conflict), figures_of(best.evidence)
    if conflict or score.against_chance < least_score:
        reason = f'no pose fits the geometry: under the best, {conflict or _scored_figures(best.evidence)}'
        return Refusal('no_consensus', reason).with_figures(**figures)
    if any(other.against_rivals > score.against_rivals - _MARGIN for other, _ in rivals):
        return Refusal('ambiguous', 'several poses fit the geometry about equally well').with_figures(
            **figures
        )
    # A bent sweep contradicts even its true pose. So a mirror image that agrees more only has to beat chance.
    if any(
        (other.against_chance > 0 and each.evidence.agreement > best.evidence.agreement)
        or other.against_chance > score.against_chance - _MARGIN
        for other, each in ranked
        if each.mirrored
    ):
        reason = 'a mirror image fits as well as any pose: the place is symmetric, or a frame is left-handed'
        return Refusal('ambiguous', reason).with_figures(**figures)
    return best


def unbeaten(evidence: Sequence[Evidence], views: int, max_conflict: float) -> list[int]:
    """Of poses of one scan, in one target or in several: the best, and then those that it does not beat."""
    ranked = sorted(
        zip(scores(list(evidence), views, max_conflict), range(len(evidence)), strict=True), reverse=True
    )
    return [row for score, row in ranked if score.against_rivals > ranked[0][0].against_rivals - _MARGIN]


def _scored_figures(evidence: Evidence) -> str:
    agreeing = f'{evidence.agreement:.0%} of the points agree closely'
    if evidence.contradiction < 0.005:
        return f'{agreeing}, which could be chance'
    return (
        f'{agreeing}, but {evidence.contradiction:.0%} stand where the other scan saw empty space{_IF_MOVING}'
    )
