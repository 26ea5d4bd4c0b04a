"""Other models that nearly as many rows agree on.

Significance ranks the explanations of one group of rows. It cannot rank two groups, since the tighter would
win whatever its size, and the robot's own body is exact. Between groups, each row has one vote.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.mixture import larger_group
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.problems.chance_inliers import NEAR_MISS

# A rival has at least this share of the winner's votes.
_RIVAL_SHARE = 0.7
# Of two groups that stand apart, no more than this share of the smaller lies within the larger's bound.
_OVERLAP = 0.1


class Rival(NamedTuple):
    consensus: Consensus
    votes: int
    against: int
    """The rows that only the winner explains."""
    clause: str

    def contests(self, task: Task) -> bool:
        """The winner's lead must be a good share, and enough rows to contradict a model."""
        return self.votes >= _RIVAL_SHARE * self.against or self.against - self.votes < task.fewest


def separated(task: Task, found: Consensus) -> Consensus:
    """Of two groups that stand apart within a consensus, the larger one at its own bound.

    Groups that run into each other may be one, which the model fits only roughly, as through a real lens.
    Their consensus stays whole, and its covariance covers the larger group.
    """
    while task.noise_range[0] < found.noise_bound:
        independent = without_near_repeats(task, found)
        whole = independent.consensus(found.model, found.noise_bound)
        if (group := larger_group(independent, whole)) is None:
            break
        residuals = independent.residuals(model := independent.refine(found.model, group))
        bound = estimate_bound(independent, np.where(group, residuals, np.inf))
        others = residuals[whole.inliers & ~group] / bound
        apart = np.sum(others <= 1) + 1 <= _OVERLAP * len(others) or np.median(others) > NEAR_MISS
        if not (apart and bound < found.noise_bound):
            break
        found = task.consensus(model, bound)
    return found


def net_support(residuals: np.ndarray, bound: float) -> int:
    """The rows within the bound, less those in the next as wide. A broad scatter has no edge, and none."""
    return 2 * int(np.count_nonzero(residuals <= bound)) - int(np.count_nonzero(residuals <= 2 * bound))


@remembered
def other_group(task: Task, consensus: Consensus) -> Rival | None:
    """The strongest among the rejected rows, at the same noise or a larger one. Known inliers admit none."""
    bound, count = consensus.noise_bound, int(consensus.inliers.sum())
    if task.known.any() or traits_of(task.problem).contender_name is None:
        return None
    # Near misses are no evidence for another model.
    rejected = task.residuals(consensus.model) > NEAR_MISS * bound
    if np.count_nonzero(rejected) < max(task.fewest, _RIVAL_SHARE**2 * count):
        return None
    # With no deadline: an answer is never left unchecked.
    bounds = bound, max(bound, task.noise_range[1])
    contest = replace(task.subset(rejected), noise_range=bounds, deadline=Deadline())
    rivals = []
    for found in _contenders(contest, max(task.fewest, _RIVAL_SHARE * count)):
        model, _, own = separated(contest, found)
        residuals = task.residuals(model)
        votes = max(
            int(np.count_nonzero(residuals[rejected] <= bound)), net_support(residuals[rejected], own)
        )
        against = int(np.count_nonzero(consensus.inliers & (residuals > own)))
        # A wide one that holds most of the winner is the winner's halo of near misses.
        if votes >= task.fewest and (own <= NEAR_MISS * bound or 2 * against >= count):
            clause = f'{votes} others agree on a different model'
            rivals.append(Rival(task.consensus(model, own), votes, against, clause))
    return max(rivals, key=lambda each: each.votes / max(1, each.against), default=None)


def _contenders(contest: Task, least: float) -> Iterator[Consensus]:
    """A wide group may hide tight ones, so the search is then made again at the winner's bound."""
    wide, bound = False, contest.noise_range[0]
    for found in traits_of(contest.problem).contenders(contest, least):
        if np.count_nonzero(found.inliers) >= contest.fewest and significance(contest, found) >= 0:
            wide |= found.noise_bound > NEAR_MISS * bound
            yield found
    if wide:
        yield from _contenders(contest.with_bound(bound), least)


def twin(task: Task, consensus: Consensus) -> Rival | None:
    """The first of the model's twins that the rows do not rule out."""
    own = task.residuals(consensus.model)
    for model, clause, tolerance in (
        () if task.known.any() else traits_of(task.problem).twins(task, consensus)
    ):
        other, found = task.residuals(model), task.consensus(model, consensus.noise_bound)
        votes = int(np.count_nonzero(found.inliers & (own > tolerance)))
        against = int(np.count_nonzero(consensus.inliers & (other > tolerance)))
        if (rival := Rival(found, votes, against, clause)).contests(task):
            return rival
    return None
