"""Fit a model to measurements that are mostly wrong."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.estimate import Estimate, Refusal
from robust_perception.estimators.task import FAILED, Task
from robust_perception.fitting.answer import answered
from robust_perception.fitting.applicability import require_method
from robust_perception.fitting.certificates import TIGHT, optimality_gap, require_certificate
from robust_perception.fitting.inputs import initial_model
from robust_perception.fitting.many.blends import one_group
from robust_perception.fitting.methods import ESTIMATING_NOISE, SEARCHES, bound_for, run_method
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.request import request_of, unsolvable, with_noise_range
from robust_perception.fitting.settings import MatchSettings
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.verdict import judge
from robust_perception.problems.protocol import Problem
from robust_perception.problems.similarity import SimilarityTransform
from robust_perception.progress import reporting
from robust_perception.search.ibco import ibco


def fit(
    model: str | Problem,
    rows: Any = None,
    method: str = 'auto',
    noise_bound: float | None = None,
    noise_range: tuple[float, float] | None = None,
    *,
    weights: Any = None,
    sigma: Any = None,
    scores: Any = None,
    known_inliers: Any = None,
    intrinsics: Any = None,
    principal_point: Any = None,
    source_up: Any = None,
    target_up: Any = None,
    initial: Any = None,
    progress: Any = True,
    **settings: Any,
) -> Estimate:
    """Fit a named model to `rows`, one measurement each, or solve a `Problem` of your own.

    `weights` scale each row's share of the least-squares cost. `sigma` divides each row's residual,
    so the bound is then in sigmas. `scores` are higher for rows that are likelier to be true, and guide the
    search. `known_inliers` (a mask, or row numbers) are never rejected. For `absolute_pose`, `target_up`
    points against gravity in the camera's frame, and `source_up` in the world's, where it is z by default.
    `intrinsics` is a camera matrix, or one for each image, and so is `principal_point` a pixel, which is
    all that `panorama` needs of them. Rows with NaN, infinity, no return or no weight are
    left out, and repeated rows count once. `initial` is a model or an `Estimate` for `ibco` or `tree_search`
    to start from. `progress` is False, or a function of a share and a phrase, to replace a long search's bar.
    """
    started = time.perf_counter()
    chosen = MatchSettings.from_values(
        dict(settings, method=method, noise_bound=noise_bound, noise_range=noise_range)
    )
    request = request_of(
        model,
        rows,
        chosen,
        weights=weights,
        sigma=sigma,
        scores=scores,
        known_inliers=known_inliers,
        intrinsics=intrinsics,
        principal_point=principal_point,
        source_up=source_up,
        target_up=target_up,
    )
    problem = request.task.problem
    name = model if isinstance(model, str) and not isinstance(problem, SimilarityTransform) else None
    require_method(chosen.method, name, problem.size)
    if chosen.polish:
        require_method('ibco', name, problem.size, 'polish')
    start = initial_model(initial, chosen.method, problem)

    with reporting(progress, chosen.method) as report:
        given = request.task.changed(report=report)
        distinct = without_repeats(given)
        estimate = _solve(given, distinct, chosen, start)
    return request.answered(estimate, distinct, time.perf_counter() - started)


def _solve(given: Task, task: Task, settings: MatchSettings, initial: np.ndarray | None) -> Estimate:
    """Solve `task`, which is `given` without its repeats."""
    problem = task.problem
    if settings.certify:
        require_certificate(problem)
    if refusal := unsolvable(task, given.problem.size):
        return Estimate(**refusal._asdict(), inliers=np.zeros(given.problem.size, bool))
    task = with_noise_range(task, settings)

    solution = _run(given.changed(noise_range=task.noise_range), task, settings, initial)
    model, inliers, bound = solution.consensus
    if model is FAILED:
        return Estimate(status='degenerate', reason="the Problem's solves failed", inliers=inliers & False)
    if not solution.as_given:
        inliers = given.consensus(model, bound).inliers
    consensus = task.consensus(model, solution.judged_bound or bound)
    found = Estimate(
        status='ok',
        reason=f'{np.count_nonzero(inliers)} of {len(inliers)} measurements agree',
        inliers=inliers,
        noise_bound=bound / task.unit,
        certified=solution.certified,
        gap=solution.gap,
    )
    refusal, details = judge(task, consensus)
    details = details | dict(solution.details) | {'solved_by': solution.solved_by or settings.method}
    if solution.doubt:
        refusal = Refusal(solution.doubt.status, f'{found.reason}, but {solution.doubt.reason}')
    if refusal:
        return replace(found, **refusal._asdict(), details=details)
    if settings.certify and settings.method not in SEARCHES:
        gap = optimality_gap(task, consensus)
        found = replace(found, certified=gap <= TIGHT, gap=gap)
    return answered(replace(found, details=details), task, consensus)


def _run(given: Task, task: Task, settings: MatchSettings, initial: np.ndarray | None) -> Solution:
    """A certificate or a promise about the count has to speak of the rows as they were given."""
    if settings.method == 'tree_search':  # It estimates a bound on its own residual, and needs no polish.
        return run_method(given, settings, initial)
    as_given = settings.method in (*SEARCHES, 'ibco')
    solution = run_method(given.with_bound(bound_for(task)) if as_given else task, settings, initial)
    if settings.method in ESTIMATING_NOISE:
        solution = solution._replace(consensus=one_group(task, solution.consensus))
    if not settings.polish:
        return solution
    model, _, bound = solution.consensus
    polished = ibco(given, model, bound)
    # What was proved of one model is not proved of another.
    return solution if np.array_equal(polished.model, model) else Solution(polished, solved_by='ibco')
