"""The arguments of `fit` and `fit_many` as a task, and the way back from its rows to the user's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.errors import InputError
from robust_perception.estimate import Estimate
from robust_perception.estimators.task import Task
from robust_perception.fitting.inputs import known_mask, scores_of, sigma_of, table_of, ups_of, weights_of
from robust_perception.fitting.settings import MatchSettings
from robust_perception.limits import check_count
from robust_perception.problems.catalogue import MODELS, make_problem
from robust_perception.problems.protocol import Problem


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
        used = MODELS[model].measured(table) & (weights > 0) & np.isfinite(sigma)
        problem = make_problem(model, table[used], intrinsics, settings.estimate_scale, principal_point, ups)
    elif isinstance(model, Problem) and rows is None:
        check_count('the Problem', model.size, 'matches')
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
