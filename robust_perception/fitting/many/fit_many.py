"""Fit as many models as the rows hold, with neither their number nor a threshold given."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Estimate
from robust_perception.estimators.task import Task
from robust_perception.fitting.many.conclusion import conclusions
from robust_perception.fitting.many.search import likeliest_labelling
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.request import request_of, unsolvable, with_noise_range
from robust_perception.fitting.settings import MatchSettings
from robust_perception.progress import reporting

_TAKEN = 'noise_bound', 'noise_range', 'deadline', 'estimate_scale', 'seed'


def fit_many(
    model: str,
    rows: Any,
    *,
    weights: Any = None,
    sigma: Any = None,
    scores: Any = None,
    intrinsics: Any = None,
    principal_point: Any = None,
    progress: Any = True,
    **settings: Any,
) -> list[Estimate]:
    """An `ok` estimate for each plane or body in `rows`, with disjoint `inliers`, the largest first.

    The arguments are those of `fit`. Of its settings, it takes `noise_bound`, `noise_range`, `deadline`,
    `estimate_scale` and `seed`. The list is empty if the rows support no model.
    """
    given = {'weights': weights, 'sigma': sigma, 'scores': scores, 'progress': progress}
    found = fit_groups(
        model, rows, intrinsics=intrinsics, principal_point=principal_point, **given, **settings
    )
    return [each for each in found if each.ok]


def fit_groups(
    model: str,
    rows: Any,
    *,
    weights: Any,
    sigma: Any,
    scores: Any,
    intrinsics: Any,
    principal_point: Any,
    progress: Any = True,
    **settings: Any,
) -> list[Estimate]:
    """As `fit_many`, and then the groups that were refused. With no group, it has one refusal."""
    started, chosen = time.perf_counter(), MatchSettings.from_values(settings)
    _check_settings(chosen)
    if not isinstance(model, str):
        raise InputError(
            'fit_many takes the name of a model: a Problem of your own cannot be cut into groups'
        )
    given = {'weights': weights, 'sigma': sigma, 'scores': scores}
    request = request_of(model, rows, chosen, intrinsics=intrinsics, principal_point=principal_point, **given)
    with reporting(progress, 'fit_many') as report:
        distinct = without_repeats(replace(request.task, report=report))
        found = _groups(request.task, distinct, chosen)
    seconds = time.perf_counter() - started
    found.sort(key=lambda each: not each.ok)
    return [request.answered(each, distinct, seconds) for each in found]


def _check_settings(settings: MatchSettings) -> None:
    for name, declaration in MatchSettings.declarations().items():
        if name not in _TAKEN and getattr(settings, name) != declaration.default:
            raise InputError(f'the search for several models takes no {name}, only {", ".join(_TAKEN)}')


def _groups(given: Task, task: Task, settings: MatchSettings) -> list[Estimate]:
    none = np.zeros(given.problem.size, bool)
    if refusal := unsolvable(task, given.problem.size):
        return [Estimate(**refusal._asdict(), inliers=none)]
    task = with_noise_range(task, settings)
    labelling = likeliest_labelling(task)
    note = '; the deadline cut the search short' * task.deadline.passed
    reason = f'no group of the {len(none)} measurements agrees more than chance explains'
    found = conclusions(given, task, labelling) or [
        Estimate(status='no_consensus', reason=reason, inliers=none)
    ]
    return [replace(each, reason=each.reason + note) for each in found]
