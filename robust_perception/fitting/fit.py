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
from robust_perception.fitting.methods import METHODS
from robust_perception.fitting.settings import FitSettings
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
    numbers) are never rejected. Rows with NaN, infinity or no weight are left out.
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

    bracket = chosen.bracket(_LEAST_NOISE * problem.scale, _MOST_NOISE * problem.scale)
    known = _known_mask(known_inliers, len(used))
    estimate = _solve(Task(problem, weights[used], known[used], bracket, deadline), chosen.method)
    inliers = np.zeros(len(used), bool)
    inliers[used] = estimate.inliers
    details = {'dropped': int(np.count_nonzero(~used))}
    return replace(estimate, inliers=inliers, details=details, seconds=time.perf_counter() - started)


def _solve(task: Task, method: str) -> Estimate:
    problem = task.problem
    if refusal := _unsolvable(task):
        return Estimate(**refusal._asdict(), inliers=np.zeros(problem.size, bool))

    consensus, gap = METHODS[method](task)
    found = Estimate(
        status='ok',
        reason=f'{np.count_nonzero(consensus.inliers)} of {problem.size} measurements agree',
        inliers=consensus.inliers,
        noise_bound=consensus.noise_bound,
        certified=gap == 0,
        gap=gap,
    )
    if refusal := judge(task, consensus):
        return replace(found, **refusal._asdict())
    covariance = None
    if hasattr(problem, 'covariance'):
        covariance = problem.covariance(consensus.model, task.weights * consensus.inliers)
    return replace(found, model=consensus.model, covariance=covariance)


def _unsolvable(task: Task) -> Refusal | None:
    problem, usable = task.problem, np.count_nonzero(task.weights)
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
