"""Fit a model to measurements that are mostly wrong."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers, as_table, finite_rows
from robust_perception.deadline import Deadline
from robust_perception.errors import InputError
from robust_perception.estimate import Estimate, Refusal
from robust_perception.estimators.task import Task
from robust_perception.fitting.methods import CERTIFYING, METHODS, bound_for
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.settings import FitSettings
from robust_perception.fitting.uncertainty import covariance_of
from robust_perception.fitting.verdict import judge
from robust_perception.problems.levelled import Levelled
from robust_perception.problems.point_matches import PointMatches
from robust_perception.problems.protocol import Problem
from robust_perception.problems.rigid import Rigid
from robust_perception.settings import unknown_name

MODELS: dict[str, type[PointMatches]] = {'rigid': Rigid, 'levelled': Levelled}
# The default noise range, as shares of the problem's scale.
_LEAST_NOISE, _MOST_NOISE = 1e-6, 0.5


def fit(
    model: str | Problem,
    rows: Any = None,
    method: str = 'auto',
    noise_bound: float | None = None,
    noise_range: tuple[float, float] | None = None,
    *,
    weights: Any = None,
    known_inliers: Any = None,
    **settings: Any,
) -> Estimate:
    """Fit a named model to `rows`, one measurement each, or solve a `Problem` of your own.

    `weights` scale each row's share of the least-squares cost. `known_inliers` (a mask, or row
    numbers) are never rejected. Rows with NaN, infinity or no weight are left out, and repeated
    rows count once.
    """
    started = time.perf_counter()
    chosen = FitSettings.from_values(
        dict(settings, method=method, noise_bound=noise_bound, noise_range=noise_range)
    )
    deadline = Deadline(chosen.deadline)
    problem: Problem
    if isinstance(model, str):
        if model not in MODELS:
            raise InputError(unknown_name('model', model, MODELS))
        table = _match_table(rows, MODELS[model].columns)
        weights = _weights(weights, len(table))
        used = finite_rows(table) & (weights > 0)
        problem = MODELS[model](table[used])
    elif isinstance(model, Problem) and rows is None:
        problem, weights, used = model, _weights(weights, model.size), np.ones(model.size, bool)
    else:
        raise InputError(f'model must be one of {", ".join(MODELS)} with rows, or a Problem without rows')

    known = _known_mask(known_inliers, len(used))
    given = Task(problem, weights[used], known[used], chosen.noise_range, deadline)
    distinct = without_repeats(given)
    estimate = _solve(given, distinct, chosen)
    inliers = np.zeros(len(used), bool)
    inliers[used] = estimate.inliers
    details = {'dropped': int(np.count_nonzero(~used)), 'repeated': problem.size - distinct.problem.size}
    return replace(estimate, inliers=inliers, details=details, seconds=time.perf_counter() - started)


def _solve(given: Task, task: Task, settings: FitSettings) -> Estimate:
    """Solve `task`, which is `given` without its repeats."""
    if refusal := _unsolvable(task, given.problem.size):
        return Estimate(**refusal._asdict(), inliers=np.zeros(given.problem.size, bool))
    bracket = settings.bracket(_LEAST_NOISE * task.problem.scale, _MOST_NOISE * task.problem.scale)
    task = replace(task, noise_range=bracket)

    # A certificate has to speak of the rows as they were given.
    solved = given.with_bound(bound_for(task)) if settings.method in CERTIFYING else task
    (model, _, bound), gap = METHODS[settings.method](solved)
    consensus, inliers = task.consensus(model, bound), given.consensus(model, bound).inliers
    found = Estimate(
        status='ok',
        reason=f'{np.count_nonzero(inliers)} of {len(inliers)} measurements agree',
        inliers=inliers,
        noise_bound=bound,
        certified=gap == 0,
        gap=gap,
    )
    if refusal := judge(task, consensus):
        return replace(found, **refusal._asdict())
    return replace(found, model=model, covariance=covariance_of(task, consensus))


def _unsolvable(task: Task, rows: int) -> Refusal | None:
    problem, usable = task.problem, np.count_nonzero(task.weights)
    if usable < task.fewest <= rows and problem.size < rows:
        return Refusal('degenerate', f'the {rows} rows are repeats of only {problem.size}')
    if usable < task.fewest:
        return Refusal('too_few', f'{usable} usable measurements, but the model needs at least {task.fewest}')
    if isinstance(problem, PointMatches):
        if problem.leverage(task.weights > 0) <= _LEAST_NOISE * problem.scale or problem.scale == 0:
            return Refusal('degenerate', f'the points lie {problem.degenerate_layout}')
    elif not 0 < problem.scale < np.inf:
        raise InputError(f"a Problem's scale must be positive and finite, not {problem.scale}")
    return None


def _match_table(rows: Any, columns: str) -> np.ndarray:
    """Rows as one table, or as a (source, target) pair of arrays."""
    if isinstance(rows, tuple | list) and len(rows) == 2 and as_numbers('rows', rows[0]).ndim == 2:
        source, target = as_table('source', rows[0], 'x y z'), as_table('target', rows[1], 'x y z')
        if len(source) != len(target):
            raise InputError(
                f'matches come in pairs, not as {len(source)} source and {len(target)} target points'
            )
        return np.hstack([source, target])
    return as_table('rows', rows, columns)


def _weights(values: Any, count: int) -> np.ndarray:
    if values is None:
        return np.ones(count)
    weights = as_numbers('weights', values)
    if weights.shape != (count,):
        raise InputError(f'weights must have shape ({count},), one a measurement, not {weights.shape}')
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError('weights must be finite and not negative')
    return weights / (weights.max(initial=0.0) or 1.0)


def _known_mask(values: Any, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    try:
        if values is not None and len(values):
            mask[np.asarray(values)] = True
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f'known_inliers must be a mask or row numbers for {count} rows: {error}') from None
    return mask
