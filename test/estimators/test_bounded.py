"""The methods that are given a noise bound, and the start from RANSAC."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from line_problem import spoiled_line

import robust_perception as rp
from benchmarks.matches import generate
from benchmarks.two_view_scenes import CAMERA, views
from robust_perception.deadline import Deadline
from robust_perception.estimators.adapt import adapt_mc, adapt_mts, suboptimality
from robust_perception.estimators.gnc import gm_weights, gnc_gm
from robust_perception.estimators.greedy import greedy
from robust_perception.estimators.task import Task
from robust_perception.estimators.trimming import Trimming
from robust_perception.problems.point_matches import Rigid

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
every_estimator = pytest.mark.parametrize('estimator', [gnc_gm, adapt_mc, adapt_mts, greedy])
BOUND = 0.1


def task_for(problem, **changes):
    return replace(Task.plain(problem, (BOUND, BOUND), Deadline()), **changes)


def recorded_solves(problem):
    """A list that gains the weights of each solve."""
    calls, solve = [], problem.solve
    problem.solve = lambda weights: calls.append(weights) or solve(weights)
    return calls


@pytest.mark.parametrize('mu', [1, 5, 50])
def test_gm_weights_minimise_the_surrogate_cost(mu):
    residuals, weights = np.linspace(0, 20, 50), np.linspace(0, 1, 2001)[:, None]
    costs = weights * residuals**2 + mu * 2**2 * (np.sqrt(weights) - 1) ** 2
    np.testing.assert_allclose(gm_weights(residuals, 2, mu), weights[costs.argmin(axis=0), 0], atol=1e-3)


@every_estimator
@pytest.mark.parametrize('outliers', [0, 0.8])
@pytest.mark.parametrize('noise', [0, 0.02])
def test_the_result_is_least_squares_on_the_true_matches(estimator, outliers, noise):
    matches = generate(1, 300, outliers, noise)
    task = task_for(Rigid(matches.rows))
    found = estimator(task, BOUND)
    np.testing.assert_array_equal(found.inliers, matches.true)
    np.testing.assert_allclose(found.model, task.solve(matches.true), atol=1e-12)


@every_estimator
def test_no_solve_has_too_few_measurements(estimator):
    problem = Rigid(generate(0, 30, 1).rows)
    calls = recorded_solves(problem)
    assert estimator(task_for(problem), BOUND).inliers.sum() < 3
    assert min(map(np.count_nonzero, calls)) >= 3


@every_estimator
def test_a_passed_deadline_ends_the_descent(estimator):
    problem = Rigid(generate(0, 100).rows)
    calls = recorded_solves(problem)
    estimator(task_for(problem, deadline=Deadline(1e-9)), BOUND)
    assert len(calls) == 1


@every_estimator
def test_the_number_of_solves_grows_far_slower_than_the_rows(estimator):
    problem, true = spoiled_line(0, 0.5, 10_000, noise=0.02)
    calls = recorded_solves(problem)
    assert estimator(task_for(problem), BOUND).inliers[true].all()
    assert len(calls) < 500


@every_estimator
def test_a_row_is_judged_by_its_own_sigma(estimator):
    rows = generate(0, 100, 0, noise=0.001).rows
    rows[:10, 3] += 0.5
    sigma = np.where(np.arange(100) < 5, 10.0, 1.0)
    found = estimator(task_for(Rigid(rows), sigma=sigma, weights=sigma**-2), BOUND)
    assert np.flatnonzero(~found.inliers).tolist() == [5, 6, 7, 8, 9]


def test_trimmed_squares_stops_before_maximum_consensus_where_the_sum_has_room():
    rows = generate(0, 200, 0, noise=0.001).rows
    rows[:20, 3] += np.linspace(0.11, 0.15, 20)
    solves = []
    for estimator in (adapt_mc, adapt_mts):
        calls = recorded_solves(problem := Rigid(rows))
        estimator(task_for(problem), BOUND)
        solves.append(len(calls))
    assert solves[1] < solves[0]


@pytest.mark.parametrize('group_size', [1, 7])
def test_each_step_rejects_at_most_a_group_more(group_size):
    matches = generate(0, 100, 0.5, layout='far')
    task = task_for(Rigid(matches.rows), group_size=group_size)
    trimming = Trimming(task, task.solve(np.ones(100)), np.inf, discount=0.1)
    for step in range(1, 6):
        assert trimming.step(floor=0)
        assert len(trimming.doubted) == 100 - step * group_size
    np.testing.assert_array_equal(adapt_mc(task, BOUND).inliers, matches.true)


def test_the_suboptimality_bound_holds_against_brute_force():
    ratios = []
    for seed in range(12):
        problem, _ = spoiled_line(seed, 0.5, 9, noise=0.3)
        task = task_for(problem)
        found = adapt_mts(task, 1.0)

        def cost(rows, problem=problem):
            return np.linalg.lstsq(problem.design[list(rows)], problem.y[list(rows)], rcond=None)[1][0]

        kept, whole = cost(np.flatnonzero(found.inliers)), cost(range(9))
        best = min(map(cost, combinations(range(9), found.inliers.sum())))
        ratios.append((kept - best) / (whole - best))
        assert ratios[-1] <= suboptimality(task, found) == pytest.approx(kept / (whole - kept))
    assert max(ratios) > 0


@pytest.mark.parametrize('method', ['adapt_mc', 'adapt_mts'])
def test_adapt_reports_a_gap_only_if_it_rejects_and_never_a_certificate(method):
    assert rp.fit('rigid', generate(0, 100, 0).rows, method, BOUND).gap is None
    estimate = rp.fit('rigid', generate(0, 100, 0.5).rows, method, BOUND)
    assert 0 < estimate.gap < 1e-4
    assert not estimate.certified


@pytest.mark.parametrize('method', ['gnc_mint', 'adapt_mint', 'gnc_tls', 'gnc_gm', 'adapt_mts', 'greedy'])
def test_a_start_from_ransac_escapes_what_misleads_least_squares(method):
    problem, true = spoiled_line(0, 0.4, 100, noise=0.02)
    problem.design[~true, 0] += 60
    assert not rp.fit(problem, method=method, noise_bound=BOUND).inliers[true].all()
    estimate = rp.fit(problem, method=method, noise_bound=BOUND, start='ransac')
    np.testing.assert_array_equal(estimate.inliers, true)
    np.testing.assert_allclose(estimate.model, problem.solve(true), atol=1e-12)


@pytest.mark.parametrize('seed', range(4))
def test_wrong_matches_with_leverage_do_not_hold_the_epipole(seed):
    scene = views(seed, 200, 0.5)
    assert scene.is_pose(rp.fit('essential', scene.rows, 'gnc_tls', 1.3, intrinsics=CAMERA).model)
