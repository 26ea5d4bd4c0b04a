from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from benchmarks.ibco import BOUND, plain_ransac, regression, task_of
from robust_perception.deadline import Deadline
from robust_perception.estimators.ransac import ransac
from robust_perception.search.centring import centred
from robust_perception.search.hinge import least_slack
from robust_perception.search.ibco import ibco
from robust_perception.simulation.matches import simulated_matches

pytestmark = pytest.mark.filterwarnings('error')
BOUNDS = {'linear': 0.03, 'homography': 1.5, 'fundamental': 1.2, 'triangulation': 1.5}


def scene(model, outliers=0.2, bound=None, seed=0):
    made = simulated_matches(model, np.random.default_rng(seed), 80, outliers)
    return task_of(model, made.rows, bound or BOUNDS[model]), made


def hinge_sum(errors, jacobians, weights, step):
    return weights @ np.maximum(np.linalg.norm(errors + jacobians @ step, axis=1) - 1, 0)


@pytest.mark.parametrize(('size', 'spread'), [(1, 2), (8, 2), (8, 1000), (25, 5)])
def test_the_convex_step_reaches_the_linear_programs_minimum(size, spread):
    random = np.random.default_rng(size)
    errors, weights = random.normal(0, spread, (150, 1)), random.uniform(0.5, 2, 150)
    jacobians = random.normal(size=(150, 1, size)) * 10.0 ** random.integers(-3, 4, size)
    design, slacks = jacobians[:, 0], -np.eye(150)
    least = linprog(
        np.append(np.zeros(size), weights),
        np.block([[design, slacks], [-design, slacks]]),
        np.append(1 - errors, 1 + errors),
        bounds=[(None, None)] * size + [(0, None)] * 150,
        method='highs',  # The default only from SciPy 1.9.
    ).fun
    step = least_slack(errors, jacobians, weights, 1e-3, lambda: False)
    assert hinge_sum(errors, jacobians, weights, step) == pytest.approx(least, abs=1e-3 * (size + 1))


@pytest.mark.parametrize('dims', [2, 4])
def test_the_convex_step_reaches_the_cone_programs_minimum_despite_a_free_direction(dims):
    random = np.random.default_rng(dims)
    errors, jacobians, weights = (
        random.normal(size=(25, dims)),
        random.normal(size=(25, dims, 4)),
        np.ones(25),
    )
    jacobians[..., 3] = jacobians[..., 0] - jacobians[..., 1]

    def room(z):
        return 1 + z[4:] - np.linalg.norm(errors + jacobians @ z[:4], axis=1)

    least = minimize(
        lambda z: z[4:].sum(),
        np.append(np.zeros(4), np.full(25, 5.0)),
        method='SLSQP',
        bounds=[(None, None)] * 4 + [(0, None)] * 25,
        constraints={'type': 'ineq', 'fun': room},
    ).fun
    step = least_slack(errors, jacobians, weights, 1e-3, lambda: False)
    assert hinge_sum(errors, jacobians, weights, step) == pytest.approx(least, abs=5e-3)


def test_small_regressions_come_close_to_the_enumerated_maximum():
    shortfalls = []
    for seed in range(10):
        rows = regression(seed, 0.4, 25, 2).rows
        task, pairs = task_of('linear', rows, BOUND), rows[list(combinations(range(25), 2))]
        corners = np.concatenate(
            [
                np.linalg.solve(pairs[..., :2], (pairs[..., 2] + side)[..., None])
                for side in product([-BOUND, BOUND], repeat=2)
            ]
        )[..., 0]
        most = np.sum(np.abs(corners @ rows[:, :2].T - rows[:, 2]) <= BOUND + 1e-9, axis=1).max()
        shortfalls.append(most - ibco(task, np.zeros(2), BOUND).inliers.sum())
    assert min(shortfalls) == 0
    assert sum(shortfalls) <= 3


@pytest.mark.parametrize('outliers', [0, 0.5])
def test_it_gains_on_plain_ransac_as_the_thesis_reports_and_finds_as_many_as_are_true(outliers):
    made = regression(0, outliers)
    task, start = task_of('linear', made.rows, BOUND), plain_ransac(made.rows, 0)[0]
    found = ibco(task, start, BOUND)
    assert found.inliers.sum() >= max(made.true.sum(), 1.11 * task.consensus(start, BOUND).inliers.sum())
    assert np.abs(found.model - made.model).max() < 0.05


@pytest.mark.parametrize('model', BOUNDS)
def test_it_raises_ransacs_consensus_by_the_models_own_residual_and_repeats_itself(model):
    task, _ = scene(model, bound=BOUNDS[model] / 3)
    start = ransac(task)
    found = ibco(task, start.model, start.noise_bound)
    assert found.inliers.sum() > start.inliers.sum()
    assert np.array_equal(found.inliers, task.residuals(found.model) <= start.noise_bound)
    assert np.array_equal(found.model, ibco(task, start.model, start.noise_bound).model)
    if model == 'fundamental':
        values = np.linalg.svd(found.model, compute_uv=False)
        assert values[2] < 1e-12 * values[1]


@pytest.mark.parametrize('model', BOUNDS)
def test_with_nothing_to_gain_it_returns_the_start_itself(model):
    task, _ = scene(model, 0, 5 * BOUNDS[model])
    start = task.solve(np.ones(80))
    assert ibco(task, start, 5 * BOUNDS[model]).model is start


VECTORS = [np.zeros(3), np.array([30.0, -70, 20]), np.array([0, 0, -1e4]), np.full(3, 1e300)]
MATRICES = [np.eye(3), np.ones((3, 3)), np.diag([1.0, 0, 0]), 1e300 * np.arange(9.0).reshape(3, 3)]


@pytest.mark.parametrize('model', BOUNDS)
@pytest.mark.parametrize('which', range(4))
def test_it_recovers_from_zero_singular_and_far_starts_and_from_behind_the_cameras(model, which):
    task, made = scene(model, 0.05)
    start = (MATRICES if model in ('homography', 'fundamental') else VECTORS)[which]
    found = ibco(task, start, BOUNDS[model])
    # The other three residuals are quasiconvex, but a fundamental matrix may end in a local optimum.
    assert found.inliers[made.true].mean() > (0.3 if model == 'fundamental' else 0.95)


@pytest.mark.parametrize('model', BOUNDS)
def test_a_bound_near_rounding_loses_nothing(model):
    task = scene(model, bound=1e-12)[0].subset(np.arange(12))
    start = task.problem.hypotheses(np.arange(24).reshape(-1, 1) % 5 + np.arange(task.problem.sample_size))[0]
    assert ibco(task, start, 1e-12).inliers.sum() >= task.consensus(start, 1e-12).inliers.sum()


def test_sigma_widens_a_rows_bound_and_a_row_without_weight_is_out():
    random = np.random.default_rng(0)
    design, sigma = random.normal(size=(200, 3)), np.tile([0.2, 2.0], 100)
    rows = np.column_stack([design, design.sum(axis=1) + sigma * random.uniform(-0.1, 0.1, 200)])
    rows[80:, 3] += design[80:, 0]  # The larger structure, but without weight.
    weights = (np.arange(200) < 80) / sigma**2
    found = ibco(replace(task_of('linear', rows, 0.1), sigma=sigma, weights=weights), np.zeros(3), 0.1)
    assert np.array_equal(found.inliers, weights > 0)


def test_it_does_not_leave_known_inliers_behind_for_a_larger_consensus():
    random = np.random.default_rng(0)
    design = random.uniform(1, 2, (100, 1))
    rows = np.column_stack([design, design[:, 0] * (np.arange(100) >= 15) + random.uniform(-0.1, 0.1, 100)])
    task, start = task_of('linear', rows, 0.1), np.array([0.03])
    known = task.consensus(start, 0.1).inliers & (np.arange(100) < 5)
    assert np.array_equal(ibco(task, start, 0.1).inliers, np.arange(100) >= 15)
    assert np.array_equal(ibco(replace(task, known=known), start, 0.1).inliers, np.arange(100) < 15)


def test_centring_reaches_least_squares_unless_that_loses_an_inlier():
    rows = np.column_stack([np.ones(10), [0.0] * 9 + [1.0]])
    task = task_of('linear', rows, 1.0)
    for bound, expected in (1.0, 0.1), (0.7, 0.3):
        model = centred(task, np.array([0.5]), lambda x, bound=bound: task.residuals(x) <= bound)
        assert model[0] == pytest.approx(expected, abs=2e-3)


def test_it_stops_at_the_deadline_and_reports_rising_progress():
    task, start = scene('homography')[0], np.eye(3)
    assert ibco(replace(task, deadline=Deadline(1e-9)), start, 1.5).inliers.sum() < 10
    shares = []
    ibco(replace(task, report=lambda share, phrase: shares.append(share)), start, 1.5)
    assert shares == sorted(shares)
    assert 0 <= shares[0] < 0.1 < 0.8 < shares[-1] <= 1
