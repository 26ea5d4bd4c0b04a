"""Find the pose between two scans with no guess: match, solve, refine, verify."""

from dataclasses import replace

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.task import Task
from robust_perception.fitting.methods import SEARCHES
from robust_perception.geometry.poses import UP
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.hypotheses import MATCH_BOUND, KeypointMatches
from robust_perception.scans.proposers import FEWEST_MATCHES, from_estimators, from_groups, from_method
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import (
    NO_PRIOR,
    Candidate,
    Prior,
    Verifier,
    coincide,
    figures_of,
    same_pose,
)

Ups = tuple[np.ndarray, np.ndarray] | None
# With a loose bound, or no true matches, a certificate can take minutes and changes no verdict.
# Where nobody hears of it, the search only needs the time to find its pose.
_CERTIFYING_SECONDS, _FINDING_SECONDS = 10.0, 0.3


def search(
    source: Scan, target: Scan, settings: ScanSettings, prior: Prior = NO_PRIOR, certify: bool = True
) -> Alignment | Refusal:
    levellings = _levellings(source, target, settings)
    return _Search(source, target, settings, prior, certify).run(
        levellings[:1] if prior.level or prior.long_shot else levellings
    )


def contenders(
    source: Scan, target: Scan, settings: ScanSettings, prior: Prior = NO_PRIOR
) -> list[Alignment] | Refusal:
    """The pose that `search` finds, or the several that it cannot choose between."""
    attempt = _Search(source, target, settings, prior)
    found = attempt.run(_levellings(source, target, settings))
    if isinstance(found, Alignment):
        return [found]
    return (attempt.rivals() if found.status == 'ambiguous' else []) or found


def _levellings(source: Scan, target: Scan, settings: ScanSettings) -> list[Ups]:
    """The up directions to try in turn. None solves in 6DOF."""
    source_up, target_up = (None, None) if settings.levelling == 'none' else (source.up, target.up)
    if settings.method == 'levelled_bnb':
        return [(UP if source_up is None else source_up, UP if target_up is None else target_up)]
    return [None] if source_up is None or target_up is None else [(source_up, target_up), None]


class _Search:
    """The poses of all attempts compete, so every method, bound and deadline meets the same rivals."""

    def __init__(
        self, source: Scan, target: Scan, settings: ScanSettings, prior: Prior, certify: bool = True
    ) -> None:
        self._source, self._target, self._settings = source, target, settings
        self._verifier = Verifier(source, target, settings.max_conflict, prior)
        seconds = _CERTIFYING_SECONDS if certify else _FINDING_SECONDS
        self._deadline = Deadline(settings.deadline or seconds * (settings.method in SEARCHES))
        self._persists = settings.method == 'auto' and not prior.long_shot
        self._voxel = voxel = source.surface.voxel
        low, high = settings.bracket(MATCH_BOUND / 4 * voxel, MATCH_BOUND * 2 * voxel)
        self._noise_range = low / voxel, high / voxel

    def run(self, levellings: list[Ups]) -> Alignment | Refusal:
        settings, verifier = self._settings, self._verifier
        tried: list[KeypointMatches] = []
        result: Candidate | Refusal
        for ups in levellings:
            matches = KeypointMatches(self._source, self._target, ups, settings.keypoints)
            if matches.problem.size >= FEWEST_MATCHES and matches.problem.scale > 0:
                tried.append(matches)
                verifier.add(from_groups(matches, settings.hypotheses))
                result = verifier.verdict() if settings.method == 'auto' else self._by_method(matches)
            elif not tried:
                result = Refusal('too_few', f'the clouds give only {matches.problem.size} matches')
            if isinstance(result, Candidate) or self._deadline.passed:
                break
        if isinstance(result, Refusal) and self._persists and tried and not self._deadline.passed:
            for hypothesis in from_estimators(tried[0], self._task(tried[0]), settings.hypotheses):
                if verifier.is_new(hypothesis.pose):
                    verifier.add([hypothesis])
            result = verifier.verdict()
        if isinstance(result, Refusal):
            is_cut = bool(settings.deadline and self._deadline.passed)
            return result.extended('; the deadline cut the search short' * is_cut)
        return self._alignment(result)

    def rivals(self) -> list[Alignment]:
        """None where the only rival is a mirror image."""
        found = [
            each for each in map(self._alignment, self._verifier.contenders()) if isinstance(each, Alignment)
        ]
        return found if len(found) > 1 else []

    def _task(self, matches: KeypointMatches) -> Task:
        return Task.plain(matches.problem, self._noise_range, self._deadline)

    def _by_method(self, matches: KeypointMatches) -> Candidate | Refusal:
        """The method's own pose, if that is the one that the geometry singles out."""
        source, settings, verifier = self._source, self._settings, self._verifier
        for hypothesis in from_method(matches, self._task(matches), settings.method, settings.hypotheses):
            verifier.add([hypothesis], repeated=True)
            row = len(verifier.candidates) - 1
            winner = verifier.verdict()
            own = verifier.candidates[row]
            if isinstance(winner, Candidate) and same_pose(source, own.evidence.pose, winner.evidence.pose):
                own = verifier.polished(own)
                if coincide(source, own.evidence.pose, winner.evidence.pose):
                    return own
        if isinstance(winner, Refusal):
            return winner
        bound = hypothesis.noise_bound or 0.0
        return self._too_tight(winner, matches.residuals(winner.evidence.pose), bound) or Refusal(
            'no_consensus',
            f'{settings.method}, at a noise bound of {bound * self._voxel:.3g}, missed the pose that fits '
            'the geometry; auto finds it',
        ).with_figures(**figures_of(winner.evidence))

    def _too_tight(self, winner: Candidate, residuals: np.ndarray, bound: float) -> Refusal | None:
        agreeing = np.count_nonzero(residuals <= bound)
        if agreeing >= FEWEST_MATCHES or self._noise_range[1] >= MATCH_BOUND:
            return None
        given, spacing = told_apart(bound * self._voxel, MATCH_BOUND * self._voxel, 3, 'g')
        return Refusal(
            'no_consensus',
            f'only {agreeing} matches agree within a noise bound of {given}, '
            f'while keypoints lie {spacing} apart: raise noise_bound, or leave it out',
        ).with_figures(**figures_of(winner.evidence))

    def _alignment(self, winner: Candidate) -> Alignment | Refusal:
        source, target, (_, solved_by, matches, bound, gap) = self._source, self._target, winner.hypothesis
        residuals = matches.residuals(winner.evidence.pose)
        bound = bound or estimate_bound(self._task(matches), residuals)
        origins = np.concatenate([source.surface.origin, target.surface.origin])
        return self._too_tight(winner, residuals, bound) or replace(
            Alignment.at(source, target, winner.evidence),
            solved_by=solved_by,
            true_matches=matches.rows[residuals <= bound] * self._voxel + origins,
            matches=matches.problem.size,
            levelled=matches.problem.levelled,
            noise_bound=self._settings.noise_bound or bound * self._voxel,
            gap=gap,
        )
