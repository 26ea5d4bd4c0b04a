"""A consensus that is two groups of rows with a model each. Their average fits neither.

One model, whose noise may have a heavy tail, is held against two models with one noise. Both are linear
near the consensus, so the groups are found by k-means on its Jacobians, without a sample or a solve.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.estimators.leverage import without_chance_inliers
from robust_perception.estimators.noise import has_edge
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.problems.algebra import singular_vectors
from robust_perception.problems.least_squares import RIDGE, add_gram, damped_step, moments_of_terms, whitening
from robust_perception.problems.rows import RowProblem

_MOST_STEPS, _SETTLED, _MORE_STARTS = 20, 0.98, 24
# Errors under this share of the scale show no groups.
_ROUNDING = 1e-6


class Mixture(NamedTuple):
    larger: np.ndarray
    """A mask of the known inliers and the larger group, or of more than two groups a tight one."""
    significant: bool


def larger_group(task: Task, consensus: Consensus) -> np.ndarray | None:
    """None unless two models explain the consensus significantly better than one."""
    found = mixture(task, consensus)
    return found.larger if found and found.significant else None


@remembered
def mixture(task: Task, consensus: Consensus) -> Mixture | None:
    """None if one model is likelier than two."""
    problem, members = task.problem, (consensus.inliers & ~task.known).nonzero()[0]
    if not isinstance(problem, RowProblem) or len(members) <= 2 * task.fewest:
        return None
    terms = problem.terms(consensus.model, problem.rows.take(members, axis=0), 1 / task.sigma[members])
    moments = moments_of_terms(terms)
    if not np.isfinite(moments).all():
        return None
    # A chance inlier would bend the model of whichever group it joined.
    steady = without_chance_inliers(task, consensus)[members]
    if np.count_nonzero(steady) <= 2 * task.fewest:
        steady[:] = True
    floor, group = (_ROUNDING * problem.scale) ** 2, task.known.copy()
    gain, first = _split(
        problem, terms, problem.places().take(members[steady], axis=0), steady, floor, task.seed
    )
    if gain <= _needed(problem):
        # A core's rows are chosen for their fit, so it needs twice what Schwarz's criterion says.
        count = len(members)
        least, dims = max(2 * task.fewest, count // 4), _spare_share(problem, count) * problem.mean_dims
        core_gain, squares, cut = _tight_core(terms, moments, least, dims, floor)
        needed = 2 * SIGNIFICANT + problem.parameter_count * log(count)
        if core_gain > needed and has_edge(np.sqrt(squares), cut**0.5):
            group[members[squares <= cut]] = True
            return Mixture(group, True)
    group[members[first if 2 * np.count_nonzero(first) >= len(first) else ~first]] = True
    return Mixture(group, gain > _needed(problem)) if gain > 0 else None


def _needed(problem: RowProblem) -> float:
    """The second model's parameters cost what Akaike's criterion says."""
    return SIGNIFICANT + problem.parameter_count


def _spare_share(problem: RowProblem, count: int) -> float:
    """Of the measurements, those that two models do not use up."""
    return 1 - 2 * problem.parameter_count / (count * problem.mean_dims)


def _split(
    problem: RowProblem,
    all_terms: np.ndarray,
    places: np.ndarray,
    steady: np.ndarray,
    floor: float,
    seed: int,
) -> tuple[float, np.ndarray]:
    """The log-likelihood ratio of two models of the steady rows to one, and all rows nearer to the first."""
    terms, dims = all_terms.compress(steady, axis=2), _spare_share(problem, len(places))
    moments = moments_of_terms(terms)
    pulls, errors, offsets = _pulls(terms, moments), terms[-1], places.T.copy()
    offsets -= offsets.sum(axis=1, keepdims=True) / len(places)
    # A shifted body errs along one axis. One in a part of the scene bends the model, and its place shows it.
    starts = np.concatenate([_sides(pulls, 2), _sides(errors, 1), _sides(offsets, 2)])
    first = _best_split(terms, moments, starts)
    gain = _gain(terms, moments, first, dims, floor)
    if gain > _needed(problem):
        # A few starts show that there are groups. A model with many parameters needs more to tell them apart.
        directions = np.random.default_rng(seed).normal(size=(_MORE_STARTS, len(pulls)))
        first = _best_split(terms, moments, np.vstack([first, directions @ pulls > 0]))
    part = _moments(terms, first)
    return gain, _squares(all_terms, part) < _squares(all_terms, moments - part)


@vectorised
def _moments(terms: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of the chosen rows."""
    size, dims, count = terms.shape
    rows, taken = np.empty(count, np.uint64), 0
    for i in range(count):
        rows[taken] = i
        taken += chosen[i]
    part = np.empty((size, dims, taken))
    for a in range(size):
        for k in range(dims):
            for i in range(taken):
                part[a, k, i] = terms[a, k, rows[i]]
    return moments_of_terms(part)


@vectorised
def _sides(vectors: np.ndarray, axes: int) -> np.ndarray:
    """For each of so many principal axes, which columns point along it and not against it."""
    size, count = vectors.shape
    gram, axes = np.zeros((size, size)), min(axes, size)
    add_gram(vectors, count, gram)
    principal, sides = singular_vectors(gram), np.empty((axes, count), np.bool_)
    for axis in range(axes):
        for i in range(count):
            along = 0.0
            for a in range(size):
                along += principal[axes - 1 - axis, size + a] * vectors[a, i]
            sides[axis, i] = along > 0
    return sides


@vectorised
def _pulls(terms: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """How each row pulls the model, in its standard deviations. Two groups pull in opposite directions."""
    root = whitening(moments, RIDGE)
    pulls = np.zeros((len(root), terms.shape[2]))
    for a in range(len(root)):
        pull = _dots(terms[a], terms[-1])
        for b in range(a, len(root)):
            for i in range(len(pull)):
                pulls[b, i] += pull[i] * root[a, b]
    return pulls


@kernel
def _best_split(terms: np.ndarray, moments: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The rows of the first of two models, by k-means from each start. `starts` is overwritten."""
    least, best = np.inf, 0
    for start in range(len(starts)):
        first, cost = starts[start], np.inf
        for _ in range(_MOST_STEPS):  # Each row moves to the group whose model it is nearer to.
            part, before, cost, moved = _moments(terms, first), cost, 0.0, 0
            near, far = _squares(terms, part), _squares(terms, moments - part)
            for i in range(len(first)):
                moved += first[i] != (near[i] < far[i])
                first[i] = near[i] < far[i]
                cost += near[i] if first[i] else far[i]
            if not (moved and cost < _SETTLED * before):
                break
        if cost < least:
            least, best = cost, start
    return starts[best]


def _gain(terms: np.ndarray, moments: np.ndarray, group: np.ndarray, dims: float, floor: float) -> float:
    """The log-likelihood ratio of two models to one."""
    part = _moments(terms, group)
    first, second, common = (_fitted(terms, each) for each in (part, moments - part, moments))
    # Only along the line between the two models, or noise that is long in one direction would pass for them.
    line = first - second
    first, second, common = (_squares_along(each, line, floor) for each in (first, second, common))
    common.sort()
    return _mixed_likelihood(first, second, dims) - _with_tail(common, len(group) // 2, dims)[0]


@kernel
def _squares_along(errors: np.ndarray, line: np.ndarray, floor: float) -> np.ndarray:
    squares, lengths = _dots(errors, line), _dots(line, line)
    for i in range(len(squares)):
        squares[i] = squares[i] ** 2 / (lengths[i] + 1e-300) + floor
    return squares


def _tight_core(
    terms: np.ndarray, moments: np.ndarray, least: int, dims: float, floor: float
) -> tuple[float, np.ndarray, float]:
    """Among more than two groups, the rest pass for a tail. Concentration steps find one with its own model.

    Returns that model's log-likelihood ratio to the common one, its squared errors, and the core's largest.
    """
    squares, cost = _squares(terms, moments) + floor, np.inf
    common = _with_tail(ordered := np.sort(squares), least, dims)[0]
    for _ in range(_MOST_STEPS):
        before, cost = cost, ordered[least]
        if not cost < _SETTLED * before:
            break
        ordered = np.sort(squares := _squares(terms, _moments(terms, squares <= cost)) + floor)
    own, cut = _with_tail(ordered, least, dims)
    return own - common, squares, cut


@kernel
def _with_tail(ordered: np.ndarray, least: int, dims: float) -> tuple[float, float]:
    """The log-likelihood of one model whose largest errors may have a variance of their own, and the cut."""
    count, sums = len(ordered), np.cumsum(ordered)
    best, cut = _log_likelihood(sums[-1], count, dims), ordered[-1]
    for core in range(least, count):
        tail = _log_likelihood(sums[-1] - sums[core - 1], count - core, dims)
        likelihood = _log_likelihood(sums[core - 1], core, dims) + tail - _labels(core, count)
        if likelihood > best:
            best, cut = likelihood, ordered[core - 1]
    return best, cut


@kernel
def _log_likelihood(squares: float, count: int, dims: float) -> float:
    """Of Gaussian errors at their own variance, up to a constant for each row."""
    return -count * dims / 2 * log(squares / count)


@kernel
def _labels(part: int, count: int) -> float:
    """What it costs to say which rows are in the part."""
    rest = count - part
    return count * log(count) - part * log(max(part, 1)) - rest * log(max(rest, 1))


@kernel
def _mixed_likelihood(first: np.ndarray, second: np.ndarray, dims: float) -> float:
    """Of rows with these squared errors under two models, either of which may have given each."""
    count, squares, firsts = len(first), 0.0, 0
    for i in range(count):
        squares, firsts = squares + np.minimum(first[i], second[i]), firsts + (first[i] < second[i])
    share, twice_variance = (firsts + 1) / (count + 2), 2 * squares / (count * dims)
    total = _log_likelihood(squares, count, dims)
    for i in range(count):
        nearer = share if first[i] < second[i] else 1 - share
        total += log(nearer + (1 - nearer) * exp(-abs(first[i] - second[i]) / twice_variance))
    return total


@kernel
def _squares(terms: np.ndarray, moments: np.ndarray) -> np.ndarray:
    fitted = _fitted(terms, moments)
    return _dots(fitted, fitted)


@vectorised
def _fitted(terms: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The errors at the least squares of these moments, as (d, n)."""
    fitted, step = np.zeros(terms[0].shape), damped_step(moments, RIDGE)[0]
    for a in range(len(terms)):
        factor = step[a] if a < len(step) else 1.0
        for k in range(len(fitted)):
            for i in range(terms.shape[2]):
                fitted[k, i] += factor * terms[a, k, i]
    return fitted


@vectorised
def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    dots = np.zeros(first.shape[1])
    for k in range(len(first)):
        for i in range(len(dots)):
            dots[i] += first[k, i] * second[k, i]
    return dots
