"""`gtm` as a method of `fit`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import SIGNIFICANT, chance_of, likeliest, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.auto import auto
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.problems.linear import Linear
from robust_perception.problems.planar_motion import PlanarMotion
from robust_perception.problems.point_matches import PointMatches
from robust_perception.problems.rows import spread, tame
from robust_perception.search.truncated.guesses import Guesses
from robust_perception.search.truncated.loss import TruncatedLoss
from robust_perception.search.truncated.search import TOLERANCE, Optimum, minimise
from robust_perception.search.truncated.spaces import (
    LinearSpace,
    PanoramaSpace,
    PlanarSpace,
    Space,
    TranslationSpace,
)

_MOST_UNKNOWNS = 5
# A bound is loose if chance explains this share of its consensus. It may be so many times too large.
_CHANCE_SHARE, _TIGHTEST = 0.45, 100.0
# A model with this share of the optimum's gain is as good as the optimum.
_SAME_MODEL = 0.95
# No finer translation search would prove the pose, so it stops this share of its gain from the optimum.
_TRANSLATION_TOLERANCE = 0.6
# `auto` needs no proof, and gives the search about a second.
_WORK_IN_AUTO = 5e7


def gtm(task: Task) -> Solution:
    """The task has one noise bound."""
    problem = task.problem
    if task.known.any():
        raise InputError('gtm truncates the loss of every row, so it takes no known_inliers')
    if isinstance(problem, Linear) and problem.parameter_count > _MOST_UNKNOWNS:
        raise InputError(
            f'gtm searches up to {_MOST_UNKNOWNS} unknowns, not {problem.parameter_count}; '
            'auto, ibco and tree_search take any number'
        )
    best, judged = (_pose(task, problem), None) if isinstance(problem, PointMatches) else _resilient(task)
    return _solution(task, best, judged)


def auto_then_gtm(task: Task) -> Solution:
    """In a regression whose given bound is far too large, sampling prefers what chance gathers."""
    problem, (low, high), proposed = task.problem, task.noise_range, auto(task)
    found = proposed.consensus
    small = isinstance(problem, Linear) and problem.parameter_count <= _MOST_UNKNOWNS
    if not small or low < high or task.known.any() or task.deadline.passed or not _may_be_loose(task, found):
        return proposed
    searched = _solution(task, *_resilient(task, _WORK_IN_AUTO))
    searched = searched._replace(gap=None, certified=False, solved_by='gtm')
    judged = task.consensus(searched.consensus.model, searched.judged_bound or high)
    return searched if significance(task, judged) > significance(task, found) else proposed


def _solution(task: Task, best: Optimum, judged: float | None) -> Solution:
    found = task.consensus(best.model, task.noise_range[1])
    details = {} if judged is None else {'tighter_bound': judged / task.unit}
    return Solution(found, best.gap, best.gap <= TOLERANCE, details, judged)


def _resilient(task: Task, most_work: float = np.inf) -> tuple[Optimum, float | None]:
    """The optimum, unless a tighter bound exposes it as the work of wrong rows. Also that bound, if it helps.

    Under a loose bound most rows that agree do so by chance, and they can pull the optimum far off.
    """
    best = minimise(space := _space(task), Guesses(task), most_work=most_work)
    found = task.consensus(best.model, task.noise_range[1])
    if not _may_be_loose(task, found):
        return best, None
    narrow = without_repeats(
        replace(task, noise_range=(found.noise_bound / _TIGHTEST, found.noise_bound / 2))
    )
    core = likeliest(narrow, [settle(narrow, best.model), ransac(narrow)])
    bound, tight = core.noise_bound, TruncatedLoss(task.with_bound(core.noise_bound))
    if significance(task, task.consensus(core.model, bound)) <= max(SIGNIFICANT, significance(task, found)):
        return best, None
    model, gain = tight.descend(core.model)
    if tight.gain(best.model) < _SAME_MODEL * gain:
        best = best._replace(model=model, gain=space.gain(model))
    return best, bound


def _may_be_loose(task: Task, found: Consensus) -> bool:
    by_chance = task.problem.size * chance_of(task.problem, found)
    crowded = by_chance > _CHANCE_SHARE * int(found.inliers.sum())
    return crowded or significance(task, found) < 2 * SIGNIFICANT


def _space(task: Task) -> Space:
    if isinstance(task.problem, PlanarMotion):
        return PlanarSpace(task)
    return LinearSpace(task) if isinstance(task.problem, Linear) else PanoramaSpace(task)


def _pose(task: Task, problem: PointMatches) -> Optimum:
    """Translation, then the pose of the matches that it leaves. Each search bounds any pose's gain."""
    loss, bound = TruncatedLoss(task), task.noise_range[1]
    best = Optimum(np.eye(4), -1.0, np.inf)
    for anchor in _anchors(problem.target):
        space = TranslationSpace(task, problem.source, problem.target, anchor)
        found = minimise(space, share=_TRANSLATION_TOLERANCE)
        residuals = space.residuals(found.model) / space.bounds
        near = residuals <= max(1.0, np.sort(residuals)[task.fewest - 1])
        pose, gain = loss.descend(auto(without_repeats(task.subset(near))).consensus.model)
        best = best._replace(model=pose, gain=gain) if gain > best.gain else best
        best = best._replace(ceiling=min(best.ceiling, found.ceiling))
        if task.deadline.passed or significance(task, task.consensus(best.model, bound)) >= SIGNIFICANT:
            break
    return best


def _anchors(target: np.ndarray) -> Iterator[np.ndarray]:
    """Seen from each, different wrong matches agree by chance."""
    middle = np.median(target, axis=0)
    yield middle
    longest = np.linalg.svd(target[tame(target)] - middle, full_matrices=False)[2][0]
    yield middle + spread(target) * longest
    yield middle - spread(target) * longest
