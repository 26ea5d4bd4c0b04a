"""Other models that nearly as many rows agree on.

Significance ranks the explanations of one group of rows. It cannot rank two groups, since the tighter would
win whatever its size, and the robot's own body is exact. Between groups, each row has one vote.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.deadline import Deadline
from robust_perception.estimators.mixture import larger_group
from robust_perception.estimators.noise import estimate_bound, has_edge
from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.rows import RowProblem

# A rival has at least this share of the winner's votes.
_RIVAL_SHARE = 0.7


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
    """Of two groups within a consensus, the larger one at its own bound.

    Two that lie side by side and nearly agree may be one that the model fits roughly, as through a real lens.
    Their consensus stays whole, and its covariance covers the larger group.
    """
    while task.noise_range[0] < found.noise_bound:
        independent = without_near_repeats(task, found)
        whole = independent.consensus(found.model, found.noise_bound)
        if (group := larger_group(independent, whole)) is None:
            break
        residuals = independent.residuals(model := independent.refine(found.model, group))
        bound = estimate_bound(independent, np.where(group, residuals, np.inf))
        far = np.median(residuals[whole.inliers & ~group]) > NEAR_MISS * bound
        if not (bound < found.noise_bound and (far or _interleaved(independent, whole.inliers, group))):
            break
        found = task.consensus(model, bound)
    return found


def _interleaved(task: Task, rows: np.ndarray, group: np.ndarray) -> bool:
    """Whether nearest neighbours are in different groups half as often as if the groups were shuffled."""
    assert isinstance(task.problem, RowProblem)
    places, labels = task.problem.places()[rows], group[rows]
    nearest = cKDTree(places).query(places, 2)[1][:, 1]
    return bool(np.mean(labels != labels[nearest]) > labels.mean() * (1 - labels.mean()))


@remembered
def other_group(task: Task, consensus: Consensus) -> Rival | None:
    """The strongest among the rejected rows, at the same noise or a larger one. Known inliers admit none."""
    bound, count = consensus.noise_bound, int(consensus.inliers.sum())
    if task.known.any() or not isinstance(task.problem, RowProblem):
        return None
    # Near misses are no evidence for another model.
    rejected = task.residuals(consensus.model) > NEAR_MISS * bound
    if np.count_nonzero(rejected) < max(task.fewest, _RIVAL_SHARE**2 * count):
        return None
    # With no deadline: an answer is never left unchecked.
    bounds = bound, max(bound, task.noise_range[1])
    contest = replace(task.subset(rejected), noise_range=bounds, deadline=Deadline())
    found = _contenders(contest, max(task.fewest, _RIVAL_SHARE * count))
    rivals = [_voted(task, consensus, contest, separated(contest, each)) for each in found]
    return max(filter(None, rivals), key=lambda each: each.votes / max(1, each.against), default=None)


def _voted(task: Task, consensus: Consensus, contest: Task, found: Consensus) -> Rival | None:
    """A noisier group has more votes than at the winner's bound only if it is one clear cluster."""
    bound, residuals = consensus.noise_bound, contest.residuals(found.model)
    if (
        found.noise_bound > bound
        and has_edge(residuals, found.noise_bound)
        and larger_group(contest, found) is None
    ):
        bound = found.noise_bound
    votes, rival = int(np.count_nonzero(residuals <= bound)), task.consensus(found.model, bound)
    against = int(np.count_nonzero(consensus.inliers & ~rival.inliers))
    if bound > NEAR_MISS * consensus.noise_bound and 2 * against < consensus.inliers.sum():
        # It surrounds the winner. If the winner's model fits it too, it is the winner's near misses.
        own, winners = (
            np.sum(each[found.inliers] ** 2) for each in (residuals, contest.residuals(consensus.model))
        )
        if not winners > 2 * own:
            return None
        against = max(votes, int(consensus.inliers.sum()))
    if votes < task.fewest:
        return None
    return Rival(rival, votes, against, f'{votes} others agree on a different model')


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
