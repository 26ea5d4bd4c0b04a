"""One body, out of a consensus that spans several.

A small body fixes little of an epipolar model, so one model can fit two at a few times their noise. Their
own models lie too far from it for `separation`, which is linear.
"""

import numpy as np

from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.many.search import half, likeliest_labelling
from robust_perception.fitting.separation import separated
from robust_perception.problems.essential import Essential
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.least_squares import RIDGE, damped_step, moments_of_terms
from robust_perception.problems.rows import RowProblem

# The search for bodies is dear, and runs only if a model for each half would save this share of the cost.
_SUSPICIOUS = 0.4


def one_group(task: Task, found: Consensus) -> Consensus:
    """Of several groups within a consensus, the largest at its own bound."""
    return separated(task, _one_body(task, found))


def _one_body(task: Task, found: Consensus) -> Consensus:
    """The largest, at its own bound. The consensus itself if it is one, or if the user chose its bound."""
    problem, (low, high) = task.problem, task.noise_range
    if not isinstance(problem, Fundamental | Essential) or low == high or task.known.any():
        return found
    if np.count_nonzero(found.inliers) < 4 * task.fewest or not _halves_differ(task, problem, found):
        return found
    labelling = likeliest_labelling(task, found)
    if len(members := labelling.members()) < 2:
        return found
    largest = int(members.sum(axis=1).argmax())
    body = labelling.structures[largest]
    bound = estimate_bound(task, np.where(members[largest], np.sqrt(body.squares), np.inf))
    return task.consensus(body.model, bound)


def _halves_differ(task: Task, problem: RowProblem, found: Consensus) -> bool:
    rows = problem.rows.compress(found.inliers, axis=0)
    terms = problem.terms(found.model, rows, np.sqrt(task.weights[found.inliers]))
    side = half(rows, np.random.default_rng(task.seed))
    halves = [moments_of_terms(terms.compress(each, axis=2)) for each in (side, ~side)]
    share = sum(damped_step(each, RIDGE)[1] for each in halves) / (
        sum(each[-1, -1] for each in halves) + 1e-300
    )
    spare = len(rows) - 2 * problem.parameter_count
    return bool(share > max(_SUSPICIOUS, 1 - np.exp(-2 * (SIGNIFICANT + problem.parameter_count) / spare)))
