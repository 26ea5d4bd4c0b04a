"""Other models that nearly as many rows agree on.

Significance ranks the explanations of one group of rows. It cannot rank two groups, since the tighter would
win whatever its size, and the robot's own body is exact. Between groups, each row has one vote.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.noise import has_edge, settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.separation import separated
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.rows import RowProblem

# A rival has at least this share of the winner's votes.
_RIVAL_SHARE = 0.7
_MOST_SEARCHES = 3


class Rival(NamedTuple):
    consensus: Consensus
    votes: int
    against: int
    """The rows that only the winner explains."""
    clause: str

    def contests(self, task: Task) -> bool:
        """The winner's lead must be a good share, and enough rows to contradict a model."""
        return self.votes >= _RIVAL_SHARE * self.against or self.against - self.votes < task.fewest


@remembered
def other_group(task: Task, consensus: Consensus) -> Rival | None:
    """The strongest among the rejected rows, at the same noise or a larger one."""
    if not isinstance(task.problem, RowProblem):
        return None
    rivals = (_with_known(task, consensus, each) for each in _other_groups(task, consensus) if each)
    return max(filter(None, rivals), key=lambda each: each.votes / max(1, each.against), default=None)


def _other_groups(task: Task, consensus: Consensus) -> Iterator[Rival | None]:
    bound, residuals = consensus.noise_bound, task.residuals(consensus.model)
    count, far = np.count_nonzero(consensus.inliers), residuals > NEAR_MISS * bound
    needed, near = max(task.fewest, _RIVAL_SHARE * count), (residuals > bound) & ~far
    # A rival that shares rows with the winner needs fewer of its own.
    own = max(task.fewest, _RIVAL_SHARE * needed)
    if np.count_nonzero(far) >= own:
        contest = _contest(task, far, bound)
        for found in _contenders(contest, needed):
            yield _voted(task, consensus, contest, separated(contest, found))
    # Near misses lie all round the winner. They are a group only if their own model leaves it.
    if np.count_nonzero(near) >= own:
        contest = _contest(task, residuals > bound, bound)
        found = settle(contest.with_bound(bound), task.refine(consensus.model, near))
        rival = _voted(task, consensus, contest, found)
        if rival and 2 * rival.against >= count and _is_cluster(contest, found):
            yield rival


def _contest(task: Task, rows: np.ndarray, bound: float) -> Task:
    """With no deadline: an answer is never left unchecked."""
    part, bounds = task.subset(rows), (bound, max(bound, task.noise_range[1]))
    return part.changed(known=np.zeros_like(part.known), noise_range=bounds, deadline=Deadline())


def _contenders(contest: Task, least: float, searches: int = _MOST_SEARCHES) -> Iterator[Consensus]:
    """A search ends on the most significant group. If that is small, it may hide a larger one."""
    small = np.zeros(contest.problem.size, bool)
    for found in traits_of(contest.problem).contenders(contest, least):
        count = np.count_nonzero(found.inliers)
        if count >= contest.fewest and (score := significance(contest, found)) >= 0:
            if count < least and score >= SIGNIFICANT and _is_cluster(contest, found):
                small |= found.inliers
            yield found
    if searches > 1 and small.any() and np.count_nonzero(~small) >= least:
        for found in _contenders(contest.subset(~small), least, searches - 1):
            yield contest.consensus(found.model, found.noise_bound)


def _is_cluster(task: Task, found: Consensus) -> bool:
    return has_edge(task.residuals(found.model), found.noise_bound)


def _voted(task: Task, consensus: Consensus, contest: Task, found: Consensus) -> Rival | None:
    """A noisier group has more votes than at the winner's bound only if it is one clear cluster."""
    bound, residuals = consensus.noise_bound, contest.residuals(found.model)
    if found.noise_bound > bound and has_edge(residuals, found.noise_bound):
        bound = found.noise_bound
    rival = task.consensus(found.model, bound)
    votes = int(np.count_nonzero(rival.inliers & ~consensus.inliers))
    against = int(np.count_nonzero(consensus.inliers & ~rival.inliers))
    if bound > NEAR_MISS * consensus.noise_bound and 2 * against < consensus.inliers.sum():
        # It surrounds the winner. If the winner's model fits it too, it is the winner's near misses.
        winners = contest.residuals(consensus.model)
        if not np.sum(winners[found.inliers] ** 2) > 2 * np.sum(residuals[found.inliers] ** 2):
            return None
        against = max(votes, int(consensus.inliers.sum()))
    if votes < task.fewest:
        return None
    return Rival(rival, votes, against, f'{votes} others agree on a different model')


def _with_known(task: Task, consensus: Consensus, rival: Rival) -> Rival | None:
    """Known inliers outvote all other rows, where they tell the two apart."""
    if not task.known.any():
        return rival
    own, other = (
        np.count_nonzero(task.residuals(model)[task.known] <= NEAR_MISS * bound)
        for model, _, bound in (consensus, rival.consensus)
    )
    return None if own > other else rival if own == other else rival._replace(against=0)


def twin(task: Task, consensus: Consensus) -> Rival | None:
    """The first of the model's twins that the rows do not rule out."""
    own = task.residuals(consensus.model)
    for model, clause, tolerance in traits_of(task.problem).twins(task, consensus):
        other, found = task.residuals(model), task.consensus(model, consensus.noise_bound)
        votes = int(np.count_nonzero(found.inliers & (own > tolerance)))
        against = int(np.count_nonzero(consensus.inliers & (other > tolerance)))
        rival = _with_known(task, consensus, Rival(found, votes, against, clause))
        if rival and rival.contests(task):
            return rival
    return None
