"""Find the pose between two scans with no guess: match, solve, refine, verify."""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.task import Task
from robust_perception.fitting.methods import SEARCHES, run_method
from robust_perception.fitting.settings import MatchSettings
from robust_perception.geometry.poses import UP
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.evidence import Evidence, weigh
from robust_perception.scans.hypotheses import MATCH_BOUND, KeypointMatches
from robust_perception.scans.refinement import converge, polish
from robust_perception.scans.repeats import half_turned_poses, slid_poses
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import choose, repeated, same_pose, slipped

Ups = tuple[np.ndarray, np.ndarray] | None
_FEWEST_TRUE_MATCHES = 6
# With a loose bound, or no true matches, a certificate can take minutes and changes no verdict.
_CERTIFYING_SECONDS = 10.0


def search(source: Scan, target: Scan, settings: ScanSettings) -> Alignment | Refusal:
    limit = _CERTIFYING_SECONDS if settings.method in SEARCHES else 0.0
    deadline = Deadline(settings.deadline or limit)
    candidates: list[Evidence] = []
    for ups in _levellings(source, target, settings):
        result = _attempt(source, target, settings, ups, candidates, deadline)
        if isinstance(result, Alignment) or deadline.passed:
            break
    return result


def _levellings(source: Scan, target: Scan, settings: ScanSettings) -> list[Ups]:
    """The up directions to try in turn. None solves in 6DOF."""
    source_up, target_up = (None, None) if settings.levelling == 'none' else (source.up, target.up)
    if settings.method == 'levelled_bnb':
        return [(UP if source_up is None else source_up, UP if target_up is None else target_up)]
    return [None] if source_up is None or target_up is None else [(source_up, target_up), None]


def _attempt(
    source: Scan,
    target: Scan,
    settings: ScanSettings,
    ups: Ups,
    candidates: list[Evidence],
    deadline: Deadline,
) -> Alignment | Refusal:
    """One set of matches. Its poses join `candidates`, to compete with those of later attempts."""

    voxel = source.surface.voxel
    matches = KeypointMatches(source, target, ups, settings.keypoints)
    if matches.problem.size < _FEWEST_TRUE_MATCHES or matches.problem.scale == 0:
        return Refusal('too_few', f'the clouds give only {matches.problem.size} matches')
    low, high = settings.bracket(MATCH_BOUND / 4 * voxel, MATCH_BOUND * 2 * voxel)
    task = Task.plain(matches.problem, (low / voxel, high / voxel), deadline)

    # Whatever the method, bound or deadline, its pose has to beat the same rivals.
    candidates += _weighed(source, target, matches.hypotheses(settings.hypotheses))
    answer, gap = None, None
    if settings.method != 'auto':
        consensus, gap, *_ = run_method(task, MatchSettings(method=settings.method))
        [answer] = _weighed(source, target, [matches.unlevelled(consensus.model)])
        candidates.append(answer)

    winner = _winner(source, target, candidates, settings.max_conflict)
    if isinstance(winner, Refusal):
        return winner
    pose = polish(source.surface, target.surface, winner.pose)
    residuals = matches.residuals(pose)
    bound = estimate_bound(task, residuals) if answer is None else consensus.noise_bound
    true_matches = matches.rows[residuals <= bound]
    if len(true_matches) < _FEWEST_TRUE_MATCHES and high < MATCH_BOUND * voxel:
        return Refusal(
            'no_consensus',
            f'only {len(true_matches)} matches agree within a noise bound of {bound * voxel:.3g}, '
            f'while keypoints lie {MATCH_BOUND * voxel:.3g} apart: raise noise_bound, or leave it out',
        )
    if answer is not None and not same_pose(source, answer.pose, winner.pose):
        return Refusal(
            'no_consensus',
            f'{settings.method}, at a noise bound of {bound * voxel:.3g}, missed the pose that fits '
            'the geometry; auto finds it',
        )
    polished = Alignment.at(source, target, pose)
    return slipped(polished, winner) or replace(
        polished,
        true_matches=true_matches * voxel + np.concatenate([source.surface.origin, target.surface.origin]),
        matches=matches.problem.size,
        levelled=ups is not None,
        noise_bound=settings.noise_bound or bound * voxel,
        gap=gap if settings.method == 'levelled_bnb' else None,
    )


def _winner(
    source: Scan, target: Scan, candidates: list[Evidence], max_conflict: float
) -> Evidence | Refusal:
    """The best candidate, once it has also met copies of itself slid along the scene or turned round."""
    leader = choose(source, target, candidates, max_conflict)
    if isinstance(leader, Refusal):
        return leader
    copies = slid_poses(source.surface, target.surface, leader.pose)
    if source.up is not None:
        copies += half_turned_poses(source.surface, target.surface, leader.pose, source.up)
    candidates += _weighed(source, target, copies)
    winner = choose(source, target, candidates, max_conflict)
    return winner if isinstance(winner, Refusal) else repeated(source, target, winner, candidates) or winner


def _weighed(source: Scan, target: Scan, poses: list[np.ndarray]) -> list[Evidence]:
    return weigh(source, target, converge(source.surface, target.surface, poses))
