"""Find the pose between 2D scans or submaps with no guess: match, search, refine, verify.

The levelled search proves which pose most matches agree on, and then runs on the matches that are left. The
geometry decides between those poses, and the best must also beat its own copies.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.estimators.task import Task
from robust_perception.fitting.methods import ESTIMATING_NOISE, run_method
from robust_perception.fitting.settings import MatchSettings
from robust_perception.geometry.poses import make_pose
from robust_perception.problems.point_matches import Levelled, Rigid
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.descriptors import Features
from robust_perception.scans.evidence import Evidence
from robust_perception.scans.kd_tree import build_tree
from robust_perception.scans.matching import match
from robust_perception.scans.planar.alignment import Fit, align
from robust_perception.scans.planar.descriptors import KEYPOINT_SPACING
from robust_perception.scans.planar.evidence import score, weigh
from robust_perception.scans.planar.repeats import repeats
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.verification import figures_of
from robust_perception.search.levelled_bnb import levelled_bnb

MARGIN = 2.0
"""The log of the odds that a pose needs against chance, and against each rival."""
FIRM = 4.0
"""That against chance where nothing predicts it, and many places have had their chance."""
SAME_POSE = 4.0
"""In voxels, as `PlanarScan.gap` has them."""

# In voxels: keypoints of two scans fall on different grids, and those within the second are explained.
_MATCH_BOUND, _EXPLAINED = 0.85 * KEYPOINT_SPACING, 2 * KEYPOINT_SPACING
# A rival is sought while it has so many matches, and this share of the first pose's.
_FEWEST_MATCHES, _RIVAL_SHARE = 4, 0.35
# A keypoint has two partners in each part of a map that has so many.
_TILE = 1500
# A pose that must beat chance needs this much `Evidence.detail`.
_LEAST_DETAIL = 4
_CERTIFYING_SECONDS = 2.0


def search(
    source: PlanarScan, target: PlanarScan, settings: ScanSettings, least_score: float = MARGIN
) -> Alignment | Refusal:
    found = contenders(source, target, settings, least_score)
    if isinstance(found, Refusal):
        return found
    return (
        found[0]
        if len(found) == 1
        else Refusal('ambiguous', 'several poses fit the geometry about equally well').with_figures(
            **figures_of(found[0])
        )
    )


def contenders(
    source: PlanarScan,
    target: PlanarScan,
    settings: ScanSettings,
    least_score: float = MARGIN,
    guess: np.ndarray | None = None,
) -> list[Alignment] | Refusal:
    """The best pose, and those that it does not beat. A `guess` competes with what the search finds."""
    fits = hypotheses(source, target, settings)
    if guess is not None:
        _add_if_new(fits, source, target, guess, solved_by='tracked')
    if isinstance(found := decided(fits, settings, least_score), Refusal):
        return found
    for copy in repeats(source, target, found[0].pose, settings.hypotheses):
        _add_if_new(fits, source, target, copy, solved_by='repeats')
    return decided(fits, settings, least_score)


def decided(
    fits: list[tuple[Alignment, Fit]], settings: ScanSettings, least_score: float
) -> list[Alignment] | Refusal:
    if not fits:
        return Refusal('no_consensus', 'no group of matches agrees on a pose')
    (best, fit), *_ = left = [fits[row] for row in unbeaten([each.evidence for each, _ in fits], settings)]
    refusal = _objection(best, fit, len(left) == 1, settings, least_score)
    return refusal.with_figures(**figures_of(best)) if refusal else [each for each, _ in left]


def _objection(
    best: Alignment, fit: Fit, is_alone: bool, settings: ScanSettings, least_score: float
) -> Refusal | None:
    if best.conflict > settings.max_conflict or score(best.evidence, settings.max_conflict) < least_score:
        if best.conflict < settings.max_conflict / 5 and fit.directions()[1].size:
            return _SLIDES
        conflict, most = told_apart(best.conflict, settings.max_conflict, 0, '%')
        figures = f'{best.overlap:.0%} of the lines agree, and {conflict} stand in empty space'
        if best.conflict < settings.max_conflict / 5:
            return Refusal(
                'no_consensus', f'too little agrees to rule out chance: under the best pose, {figures}'
            )
        figures += f', which counts against a max_conflict of {most}'
        return Refusal(
            'no_consensus', f'no pose fits the geometry better than chance: under the best, {figures}'
        )
    if fit.directions()[1].size:
        return _SLIDES
    if is_alone and least_score > 0 and best.evidence.detail < _LEAST_DETAIL:
        return Refusal('no_consensus', 'only three straight lines agree, as they would between many places')
    return None


def is_firm(evidence: Evidence, settings: ScanSettings) -> bool:
    return evidence.detail >= _LEAST_DETAIL and score(evidence, settings.max_conflict) >= FIRM


_SLIDES = Refusal('degenerate', 'the lines that agree can slide or turn along themselves, as in a corridor')


def hypotheses(
    source: PlanarScan, target: PlanarScan, settings: ScanSettings, among: Features | None = None
) -> list[tuple[Alignment, Fit]]:
    """Distinct poses, refined and weighed. `among` are the target's features to match, if not all."""
    found: list[tuple[Alignment, Fit]] = []
    voxel, deadline = source.voxel, Deadline(settings.deadline or _CERTIFYING_SECONDS)
    low, high = settings.bracket(_MATCH_BOUND / 4 * voxel, _MATCH_BOUND * 2 * voxel)
    bound = float(np.clip(_MATCH_BOUND, low / voxel, high / voxel))
    method = 'levelled_bnb' if settings.method == 'auto' else settings.method
    stride = 1 + max(len(source.features.keypoints) - 1, 0) // settings.keypoints
    own = Features(*(each[::stride] for each in source.features))
    tiles = []
    for tile in _tiles(among or target.features):
        rows = match(own, tile)
        poses = _peeled(rows, method, bound, (low / voxel, high / voxel), settings.hypotheses, deadline)
        if first := next(poses, None):
            tiles.append((len(first[1]), len(rows), chain([first], poses)))
    # Of a large map, only the parts with the most agreeing matches get a closer look.
    for _, matches, poses in sorted(tiles, key=lambda each: -each[0])[: settings.hypotheses]:
        for model, agreeing, gap in poses:
            _add_if_new(
                found,
                source,
                target,
                make_pose(model[:3, :3], model[:3, 3] * (voxel, voxel, 0)),
                solved_by=method,
                true_matches=agreeing * voxel,
                matches=matches,
                noise_bound=bound * voxel,
                gap=gap,
            )
    return found


def _add_if_new(
    fits: list[tuple[Alignment, Fit]],
    source: PlanarScan,
    target: PlanarScan,
    start: np.ndarray,
    **origin: Any,
) -> None:
    """Refined from `start`. `origin` has the fields of an `Alignment` that say where it came from."""
    fit = align(source, target, start)
    if all(source.gap(fit.pose, each.pose) > SAME_POSE for each, _ in fits):
        fits.append((replace(alignment_of(source, target, fit), levelled=True, **origin), fit))


def alignment_of(source: PlanarScan, target: PlanarScan, fit: Fit) -> Alignment:
    evidence = weigh(source, target, fit.pose)
    return Alignment(fit.pose, fit.covariance(), evidence.overlap, evidence.conflict, evidence)


def unbeaten(found: list[Evidence], settings: ScanSettings) -> list[int]:
    """The best, and then those that it does not beat."""
    scores = [score(each, settings.max_conflict) for each in found]
    return [row for row in np.argsort(scores)[::-1].tolist() if scores[row] > max(scores) - MARGIN]


def _tiles(features: Features) -> list[Features]:
    """A k-d tree's order keeps neighbours together."""
    if len(features.keypoints) <= _TILE:
        return [features]
    parts = np.array_split(
        build_tree(features.keypoints)[1], 1 << ((len(features.keypoints) - 1) // _TILE).bit_length()
    )
    return [Features(features.keypoints[rows], features.descriptors[rows]) for rows in parts]


def _peeled(
    rows: np.ndarray,
    method: str,
    bound: float,
    noise_range: tuple[float, float],
    most: int,
    deadline: Deadline,
) -> Iterator[tuple[np.ndarray, np.ndarray, float | None]]:
    """Poses in voxels, each with its matches and its gap, and each without the matches of those before."""
    fewest = float(_FEWEST_MATCHES)
    for _ in range(most):
        if len(rows) < fewest or not (problem := (Rigid if method == 'gtm' else Levelled)(rows)).scale > 0:
            return
        gap: float | None = None
        if method == 'levelled_bnb' and isinstance(problem, Levelled):
            model, _, gap = levelled_bnb(problem, bound, deadline)
        else:
            task = Task.plain(problem, noise_range, deadline)
            model = run_method(
                task if method in ESTIMATING_NOISE else task.with_bound(bound), MatchSettings(method=method)
            )[0].model
        residuals = problem.residuals(model)
        if len(agreeing := rows[residuals <= bound]) < fewest:
            return
        yield model, agreeing, gap
        rows, fewest = rows[residuals > _EXPLAINED], max(fewest, _RIVAL_SHARE * len(agreeing))
