"""The methods that propose poses from the matches between two scans. Lengths are in voxels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.adapt_mint import adapt_mint
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.task import Task
from robust_perception.fitting.methods import ESTIMATING_NOISE, SEARCHES, run_method
from robust_perception.fitting.settings import MatchSettings
from robust_perception.problems.point_matches import Levelled
from robust_perception.scans.hypotheses import MATCH_BOUND, KeypointMatches
from robust_perception.search.levelled_bnb import levelled_bnb

FEWEST_MATCHES = 6
# For the levelled search inside `auto`, which usually has its certificate in a tenth of this.
_BUDGET_SECONDS = 0.1
# ADAPT trims ten times as fast as in the paper, since ICP follows.
_DISCOUNT = 0.9
# The search does not break down, so it takes this many times the groups that the others do.
_SEARCHED_GROUPS = 4


class Hypothesis(NamedTuple):
    pose: np.ndarray
    solved_by: str
    matches: KeypointMatches
    noise_bound: float | None = None
    gap: float | None = None


def from_groups(matches: KeypointMatches, limit: int) -> list[Hypothesis]:
    return [Hypothesis(pose, 'consistent_set', matches) for pose in matches.hypotheses(limit)]


def from_estimators(matches: KeypointMatches, task: Task, groups: int) -> list[Hypothesis]:
    """GNC-MinT, ADAPT-MinT and the levelled search, on the matches that belong to consistent groups.

    Among all the matches they find the pose no more often, and take five to thirty times as long.
    """
    models = {}
    if np.count_nonzero(chosen := matches.in_groups(groups)) >= FEWEST_MATCHES:
        part = task.subset(chosen)
        models = {'gnc_mint': gnc_mint(part).model, 'adapt_mint': adapt_mint(part, _DISCOUNT).model}
    if isinstance(matches.problem, Levelled) and matches.groups:
        problem = matches.problem.subset(matches.in_groups(_SEARCHED_GROUPS * groups))
        models['levelled_bnb'] = levelled_bnb(problem, _bound(task), Deadline(_BUDGET_SECONDS)).pose
    return [Hypothesis(matches.unlevelled(model), name, matches) for name, model in models.items()]


def from_method(matches: KeypointMatches, task: Task, method: str, groups: int) -> Iterator[Hypothesis]:
    """Its answer on all the matches, and then on request others.

    Often over 95 % of the matches are false, which is past the breakdown of a method that descends. So it
    goes on among those in consistent groups, each time without the ones that its last answer explains.
    """
    if method not in ESTIMATING_NOISE:
        task = task.with_bound(_bound(task))
    part, left = task, matches.in_groups(groups)
    for _ in range(1 if method in SEARCHES else groups):
        found, gap, *_ = run_method(part, MatchSettings(method=method))
        gap = gap if method == 'levelled_bnb' else None
        yield Hypothesis(matches.unlevelled(found.model), method, matches, found.noise_bound, gap)
        left &= ~matches.explained_by(found.model)
        if np.count_nonzero(left) < FEWEST_MATCHES or task.deadline.passed:
            break
        part = task.subset(left)


def _bound(task: Task) -> float:
    """The keypoints' spacing, as far as the user's range allows."""
    return float(np.clip(MATCH_BOUND, *task.noise_range))
