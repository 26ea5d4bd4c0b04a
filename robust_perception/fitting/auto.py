"""`auto`: prune by pairwise consistency, then GNC-MinT on what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.noise import estimate_bound, settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import ENOUGH_ROWS, Consensus, Task
from robust_perception.fitting.sampled import sampled
from robust_perception.problems.point_matches import PointMatches
from robust_perception.search.consistency import ConsistencyGraph

# With no bound, try the tolerances that join these shares of all pairs. Beyond them pruning removes little.
_JOINED_SHARES = (0.003, 0.01, 0.03, 0.1)
_GROUPS_PER_TOLERANCE = 4
_FINALISTS = 2
_NARROWING = 3
# A bound above this share of the scale says little about the pose.
_LOOSE = 0.2


def auto(task: Task) -> Consensus:
    if (part := task.downsampled(ENOUGH_ROWS)) is task:
        return _auto(task)
    model, _, bound = _auto(part)
    return task.consensus(task.refine(model, task.consensus(model, bound).inliers), bound)


def _auto(task: Task) -> Consensus:
    problem = task.problem
    if not (isinstance(problem, PointMatches) and problem.keeps_lengths):
        return sampled(task)

    found = _likeliest(task, problem)
    # Wrong matches that merely land in the right part of the scene can outweigh the true ones.
    low, high = task.noise_range[0], found.noise_bound / 2
    if found.noise_bound > _LOOSE * problem.scale and low < high and not task.deadline.passed:
        tighter = _likeliest(replace(task, noise_range=(low, high)), problem)
        if tighter.noise_bound < high and significance(task, tighter) >= SIGNIFICANT:
            return tighter
    return found


def _likeliest(task: Task, problem: PointMatches) -> Consensus:
    ranked = []
    for group in _groups(task, problem):
        model = type(problem)(problem.rows[group]).solve(task.weights[group])
        ranked.append((*_likeliest_range(task, model), group))
        if task.deadline.passed:
            break
    ranked.sort(key=lambda each: -each[0])
    found = [settle(within, gnc_mint(within.subset(group)).model) for _, within, group in ranked[:_FINALISTS]]
    scores = [significance(task, each) for each in found]
    if not found or task.known.any() or (max(scores) < SIGNIFICANT and not task.deadline.passed):
        found.append(gnc_mint(task))
        scores.append(significance(task, found[-1]))
    return found[int(np.argmax(scores))]


def _groups(task: Task, problem: PointMatches) -> Iterator[np.ndarray]:
    """Consistent groups of matches, from the tightest tolerance to the widest."""
    graph = ConsistencyGraph(problem)
    low, high = task.noise_range
    tolerances = [high / 2, high] if low == high else [graph.tolerance_at(s) for s in _JOINED_SHARES]
    for tolerance in sorted({float(np.clip(each, low / 2, high)) for each in tolerances}):
        groups = graph.groups(tolerance, _GROUPS_PER_TOLERANCE, task.deadline)
        yield from (group for group in groups if len(group) >= task.fewest)


def _likeliest_range(task: Task, model: np.ndarray) -> tuple[float, Task]:
    """The model's significance, and the task with a noise range in which it is reached.

    In a scene of clusters, wrong matches within one cluster pass for noise and hide the true ones.
    """
    residuals, low = task.residuals(model), task.noise_range[0]
    bound = estimate_bound(task, residuals)
    options = [(significance(task, task.consensus(model, bound)), task)]
    if (high := bound / _NARROWING) > low:
        narrow = replace(task, noise_range=(low, high))
        if (bound := estimate_bound(narrow, residuals)) < high:
            options.append((significance(task, task.consensus(model, bound)), narrow))
    return max(options, key=lambda each: each[0])
