"""Whether a consensus deserves to be called an answer. The same for every method."""

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT, significance, surprise_of
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.point_matches import PointMatches
from robust_perception.search.consistency import ConsistencyGraph

# A rival with this share of the winner's inliers makes the answer ambiguous.
_RIVAL_SHARE = 0.7
# Matches within this many bounds of the winner are its near misses, not evidence for a rival.
_NEAR_MISS = 3.0
_RIVALS_TRIED = 4
# A bound is far below the noise if it keeps under this share of a well-separated cluster.
_CLUSTER_SHARE = 0.1


def judge(task: Task, consensus: Consensus) -> Refusal | None:
    problem, bound = task.problem, consensus.noise_bound
    count = np.count_nonzero(consensus.inliers)
    tally = f'{count} of {problem.size} measurements agree within a noise bound of {bound:.3g}'

    if noise := _noise_beyond_bound(task, consensus):
        return Refusal(
            'no_consensus',
            f'only {tally}, but the noise reaches {noise:.3g}: raise noise_bound, or leave it out',
        )
    if not _beats_chance(task, consensus):
        if task.deadline.passed:
            hint = '; the deadline cut the search short'
        else:
            hint = (
                '; check noise_bound, or leave it out' if task.noise_range[0] == task.noise_range[1] else ''
            )
        return Refusal('no_consensus', f'only {tally}, which chance explains{hint}')
    if isinstance(problem, PointMatches):
        if problem.leverage(consensus.inliers) <= bound:
            return Refusal('degenerate', f'{tally}, but they lie {problem.degenerate_layout}')
        rival = _strongest_rival(task, problem, consensus)
        if rival >= _RIVAL_SHARE * count:
            return Refusal('ambiguous', f'{tally}, but {rival} others agree on a different pose')
    return None


def _beats_chance(task: Task, consensus: Consensus) -> bool:
    problem = task.problem
    if np.count_nonzero(consensus.inliers) < task.fewest:
        return False
    if not isinstance(problem, PointMatches):
        return significance(task, consensus) >= SIGNIFICANT
    # A repeated row is no new evidence.
    total, agreeing = (
        len(np.unique(rows, axis=0)) for rows in (problem.rows, problem.rows[consensus.inliers])
    )
    return agreeing >= task.fewest and surprise_of(task, consensus, total, agreeing) >= SIGNIFICANT


def _noise_beyond_bound(task: Task, consensus: Consensus) -> float | None:
    """The extent of a clear cluster of residuals of which the bound holds only a sliver."""
    residuals = np.sort(task.residuals(consensus.model))
    counts = np.arange(1, len(residuals) + 1)
    separated = np.searchsorted(residuals, 2 * residuals, side='right') <= 1.1 * counts
    large = _CLUSTER_SHARE * counts > max(task.fewest, np.count_nonzero(consensus.inliers))
    edges = residuals[separated & large & (residuals < task.problem.scale / 4)]
    return float(edges[0]) if len(edges) else None


def _strongest_rival(task: Task, problem: PointMatches, consensus: Consensus) -> int:
    """The largest consensus, at the same bound, among the matches that the winner rejects outright."""
    bound = consensus.noise_bound
    rejected = task.residuals(consensus.model) > _NEAR_MISS * bound
    needed = max(task.fewest, _RIVAL_SHARE * np.count_nonzero(consensus.inliers))
    if task.known.any() or np.count_nonzero(rejected) < needed:
        return 0
    others = type(problem)(problem.rows[rejected])
    contest = Task.plain(others, (bound, bound), Deadline())  # An answer is never left unchecked.
    strongest = 0
    for group in ConsistencyGraph(others).groups(bound, _RIVALS_TRIED, contest.deadline):
        rival = settle(contest, contest.solve(np.isin(np.arange(others.size), group)))
        if np.count_nonzero(rival.inliers) >= task.fewest:
            strongest = max(strongest, len(np.unique(others.rows[rival.inliers], axis=0)))
    return strongest
