"""The arguments of `fit` and `fit_many` as a task, and the way back from its rows to the user's."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.errors import InputError
from robust_perception.estimate import Estimate, Refusal
from robust_perception.estimators.task import ENOUGH_ROWS, Task
from robust_perception.fitting.inputs import known_mask, scores_of, sigma_of, table_of, ups_of, weights_of
from robust_perception.fitting.pairs import matcher_scores
from robust_perception.fitting.settings import MatchSettings
from robust_perception.limits import check_count
from robust_perception.problems.catalogue import MODELS, make_problem
from robust_perception.problems.protocol import Problem
from robust_perception.problems.rows import RowProblem, tame

# The default noise range, as shares of the problem's scale.
_LEAST_NOISE, _MOST_NOISE = 1e-6, 0.5


class Request(NamedTuple):
    task: Task
    used: np.ndarray
    """Which of the user's rows the task has."""

    def answered(self, estimate: Estimate, distinct: Task, seconds: float) -> Estimate:
        """`estimate` speaks of the task's rows, and `distinct` is the task without its repeats."""
        inliers = np.zeros(len(self.used), bool)
        inliers[self.used] = estimate.inliers
        dropped, repeated = np.count_nonzero(~self.used), self.task.problem.size - distinct.problem.size
        details = {'dropped': int(dropped), 'repeated': repeated} | estimate.details
        return replace(estimate, inliers=inliers, details=details, seconds=seconds)


def request_of(
    model: str | Problem,
    rows: Any,
    settings: MatchSettings,
    *,
    weights: Any,
    sigma: Any,
    scores: Any,
    intrinsics: Any,
    principal_point: Any,
    known_inliers: Any = None,
    source_up: Any = None,
    target_up: Any = None,
) -> Request:
    deadline, ups = Deadline(settings.deadline), ups_of(model, source_up, target_up)
    problem: Problem
    if isinstance(model, str):
        table = table_of(model, rows)
        weights, (sigma, unit) = weights_of(weights, len(table)), sigma_of(sigma, len(table))
        scores = matcher_scores(rows) if scores is None else scores
        used = MODELS[model].measured(table) & (weights > 0) & np.isfinite(sigma)
        problem = make_problem(model, table[used], intrinsics, settings.estimate_scale, principal_point, ups)
    elif isinstance(model, Problem) and rows is None:
        check_count('the Problem', model.size, 'matches')
        if not isinstance(size := getattr(model, 'sample_size', 1), Integral) or int(size) < 1:
            raise InputError(f"a Problem's sample_size must be a whole number from 1 up, not {size!r}")
        problem, used, (sigma, unit) = model, np.ones(model.size, bool), sigma_of(sigma, model.size)
        weights, sigma = weights_of(weights, model.size) * np.isfinite(sigma), np.nan_to_num(sigma, nan=1.0)
    else:
        raise InputError(f'model must be one of {", ".join(MODELS)} with rows, or a Problem without rows')

    known, sigma = known_mask(known_inliers, len(used))[used], sigma[used]
    task = Task(
        problem,
        weights[used] / sigma**2,
        known,
        settings.noise_range,
        deadline,
        sigma,
        unit,
        seed=settings.seed,
        group_size=settings.group_size,
        scores=None if scores is None else scores_of(scores, len(used))[used],
    )
    return Request(task, used)


def with_noise_range(task: Task, settings: MatchSettings) -> Task:
    scale = task.problem.scale / task.unit
    low, high = settings.bracket(_LEAST_NOISE * scale, _MOST_NOISE * scale)
    return task.changed(noise_range=(low * task.unit, high * task.unit))


def unsolvable(task: Task, rows: int) -> Refusal | None:
    """`rows` counts the repeats too."""
    task = task.downsampled(ENOUGH_ROWS)
    problem, usable = task.problem, np.count_nonzero(task.weights)
    if usable < task.fewest <= rows and problem.size < rows:
        return Refusal('degenerate', f'the {rows} rows are repeats of only {problem.size}')
    if usable < task.fewest:
        return Refusal('too_few', f'{usable} usable measurements, but the model needs at least {task.fewest}')
    if isinstance(problem, RowProblem):
        rounding = _LEAST_NOISE * problem.scale
        # Beside a few wild rows, all the others seem to lie at one point.
        if (layout := problem.degeneracy(task.weights > 0, rounding)) and problem.degeneracy(
            tame(problem.rows), rounding
        ):
            return Refusal('degenerate', f'the measurements {layout}')
        if problem.scale == 0:
            return Refusal('degenerate', 'most of the measurements lie at one point')
    elif not 0 < problem.scale < np.inf:
        raise InputError(f"a Problem's scale must be positive and finite, not {problem.scale}")
    return None
