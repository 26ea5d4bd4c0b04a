"""One group of rows, out of a consensus that holds several, or that a few wrong rows hold in place."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.estimators.leverage import without_chance_inliers
from robust_perception.estimators.mixture import larger_group
from robust_perception.estimators.noise import estimate_bound, settle
from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.least_squares import RIDGE, damped_step, moments_of_terms
from robust_perception.problems.rows import RowProblem


class _Split(NamedTuple):
    larger: Consensus
    far: bool
    """The other group is beyond its near misses."""
    contested: bool


def separated(task: Task, found: Consensus) -> Consensus:
    """Of two groups within a consensus, the larger one at its own bound.

    Two that run into each other may be one that the model fits roughly, as through a real lens.
    Their consensus stays whole, and its covariance covers the larger group.
    """
    independent = without_near_repeats(task, found)
    part = independent.consensus(found.model, found.noise_bound)
    while (split := _split(independent, part)) and not split.contested:
        # A group that is no tighter may still hold several.
        model, _, bound = part = split.larger
        if split.far or bound < found.noise_bound:
            found = task.consensus(model, min(bound, found.noise_bound))
    return found


def is_contested(task: Task, consensus: Consensus) -> bool:
    """Whether it holds two groups, either of which is the larger with the rows that both models explain."""
    split = _split(task, consensus)
    return split is not None and split.contested


@remembered
def _split(task: Task, whole: Consensus) -> _Split | None:
    if (group := larger_group(task, whole)) is None or not (rest := whole.inliers & ~group).any():
        return None
    model = _steady_fit(task, whole, group)
    residuals = task.residuals(model)
    bound = estimate_bound(task, np.where(group, residuals, np.inf))
    far = bool(np.median(residuals[rest]) > NEAR_MISS * bound)
    if not (far or _jumps(task, whole.inliers, group, residuals > bound)):
        return None
    larger = Consensus(task.refine(model, group & (residuals <= bound)), group, bound)
    if task.known.any() or np.count_nonzero(rest) <= task.fewest:
        return _Split(larger, far, False)
    own, other = (task.residuals(each) <= bound for each in (larger.model, _steady_fit(task, whole, rest)))
    votes, against = np.count_nonzero(other & ~own), np.count_nonzero(own & ~other)
    # With under half the votes, the rest are this group's ragged edge, as through a real lens.
    is_group = votes >= max(task.fewest, against / 2)
    return _Split(larger, far, bool(is_group and np.count_nonzero(other) > against))


def _steady_fit(task: Task, whole: Consensus, group: np.ndarray) -> np.ndarray:
    steady = group & without_chance_inliers(task, whole)
    return task.refine(whole.model, steady if np.count_nonzero(steady) > task.fewest else group)


def released(task: Task, found: Consensus) -> Consensus:
    """Refitted without the inliers that fix the most alone, if that is more significant.

    A few wrong rows can hold a model where the true ones fit it loosely, and no step from there sheds them.
    """
    # As the verdict will look for them, which then need not look again.
    independent = without_near_repeats(task, found)
    part = independent.consensus(found.model, found.noise_bound)
    if np.count_nonzero(part.inliers) <= task.fewest:
        return found
    steady = without_chance_inliers(independent, part)
    # Fitting noise gains a half for each parameter.
    if not _strain(independent, part.model, steady) > task.problem.parameter_count / 2:
        return found
    model, _, bound = other = settle(task, independent.refine(part.model, steady))
    gain = significance(independent, independent.consensus(model, bound)) - significance(independent, part)
    return other if gain > 0 else found


def _strain(task: Task, model: np.ndarray, rows: np.ndarray) -> float:
    """The log-likelihood that these rows would gain at their own least squares, by the score test."""
    problem = task.problem
    assert isinstance(problem, RowProblem)
    terms = problem.terms(model, problem.rows.compress(rows, axis=0), np.sqrt(task.weights[rows]))
    moments = moments_of_terms(terms)
    share = damped_step(moments, RIDGE)[1] / max(moments[-1, -1], 1e-300)
    return float(terms.shape[2] * problem.mean_dims / 2 * share)


def _jumps(task: Task, rows: np.ndarray, group: np.ndarray, beyond: np.ndarray) -> bool:
    """Whether the errors jump between neighbours, which a smooth misfit never makes them do.

    The other rows touch the group half as often as if shuffled, or lie beyond its bound where they do.
    """
    assert isinstance(task.problem, RowProblem)
    places, labels = task.problem.places()[rows], group[rows]
    touching = ~labels & labels[cKDTree(places).query(places, 2)[1][:, 1]]
    interleaved = 2 * touching.mean() > labels.mean() * (1 - labels.mean())
    return bool(interleaved or 2 * np.sum(touching & beyond[rows]) >= touching.sum() + task.fewest)
