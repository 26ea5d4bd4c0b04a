"""`gtm` as a method of `fit`."""

from collections.abc import Iterator

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Task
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
    TranslationSpace,
)

_MOST_UNKNOWNS = 5
# No finer translation search would prove the pose, so it stops this share of its gain from the optimum.
_TRANSLATION_TOLERANCE = 0.6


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
    best = _pose(task, problem) if isinstance(problem, PointMatches) else _optimum(task)
    return Solution(task.consensus(best.model, task.noise_range[1]), best.gap, best.gap <= TOLERANCE)


def _optimum(task: Task) -> Optimum:
    problem = task.problem
    if isinstance(problem, PlanarMotion):
        best = minimise(space := PlanarSpace(task), Guesses(task))
        near = space.residuals(best.model) <= space.bounds
        return best._replace(model=problem.facing(best.model, task.weights * near))
    return minimise(LinearSpace(task) if isinstance(problem, Linear) else PanoramaSpace(task), Guesses(task))


def _pose(task: Task, problem: PointMatches) -> Optimum:
    """Translation, and then the pose of the matches that it leaves. Each search also bounds the pose's gain."""
    loss, bound = TruncatedLoss(task), task.noise_range[1]
    best = Optimum(np.eye(4), -1.0, np.inf)
    for anchor in _anchors(problem.target):
        space = TranslationSpace(task, problem.source, problem.target, anchor)
        found = minimise(space, share=_TRANSLATION_TOLERANCE)
        residuals = space.residuals(found.model) / space.bounds
        near = residuals <= max(1.0, np.sort(residuals)[task.fewest - 1])
        pose, gain = loss.descend(auto(without_repeats(task.subset(near))).model)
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
