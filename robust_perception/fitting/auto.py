"""`auto`: prune by pairwise consistency, then GNC-MinT on what is left."""

import numpy as np

from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.noise import estimate_bound, settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.point_matches import PointMatches
from robust_perception.search.consistency import ConsistencyGraph

# With no bound, try the tolerances that join these shares of all pairs. Beyond them pruning removes little.
_JOINED_SHARES = (0.003, 0.01, 0.03, 0.1)
_GROUPS_PER_TOLERANCE = 4
_FINALISTS = 2


def auto(task: Task) -> Consensus:
    problem = task.problem
    if not isinstance(problem, PointMatches):
        return gnc_mint(task)

    graph = ConsistencyGraph(problem)
    low, high = task.noise_range
    tolerances = [high / 2, high] if low == high else [graph.tolerance_at(s) for s in _JOINED_SHARES]
    groups = [
        group
        for tolerance in sorted({float(np.clip(each, low / 2, high)) for each in tolerances})
        for group in graph.groups(tolerance, _GROUPS_PER_TOLERANCE, task.deadline)
        if len(group) >= task.fewest
    ]

    def promise(group: np.ndarray) -> float:
        model = type(problem)(problem.rows[group]).solve(task.weights[group])
        return significance(task, task.consensus(model, estimate_bound(task, task.residuals(model))))

    groups.sort(key=promise, reverse=True)
    found = [settle(task, solve_group(task, problem, group)) for group in groups[:_FINALISTS]]
    scores = [significance(task, each) for each in found]
    if task.known.any() or max(scores, default=0.0) < SIGNIFICANT:
        found.append(gnc_mint(task))
        scores.append(significance(task, found[-1]))
    return found[int(np.argmax(scores))]


def solve_group(task: Task, problem: PointMatches, group: np.ndarray) -> np.ndarray:
    """GNC-MinT on the matches of one consistent group."""
    pruned = type(problem)(problem.rows[group])
    pruned.scale = problem.scale  # A wrong match strays as far as in the whole set.
    return gnc_mint(
        Task(pruned, task.weights[group], task.known[group], task.noise_range, task.deadline)
    ).model
