import numpy as np
import pytest
from line_problem import spoiled_line
from scipy.stats import binom

from benchmarks.matches import generate
from robust_perception.deadline import Deadline
from robust_perception.estimators.adapt_mint import adapt_mint, cluster_separation
from robust_perception.estimators.gnc import gnc_tls, tls_weights
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.significance import (
    absorbed_by,
    likeliest,
    likeliest_at_one_bound,
    negative_log_nfa,
)
from robust_perception.estimators.task import Task
from robust_perception.problems.point_matches import Rigid

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')


def task_for(rows, noise_range=(1e-5, 7.0)):
    return Task.plain(Rigid(rows), noise_range, Deadline())


@pytest.mark.parametrize('mu', [0.01, 1, 50])
def test_tls_weights_minimise_the_surrogate_cost(mu):
    residuals, weights = np.linspace(0, 6, 50), np.linspace(0, 1, 2001)[:, None]
    costs = weights * residuals**2 + mu * (1 - weights) / (mu + weights) * 2**2
    np.testing.assert_allclose(tls_weights(residuals, 2, mu), weights[costs.argmin(axis=0), 0], atol=1e-3)


def test_gnc_tls_on_clean_data_is_least_squares():
    task = task_for(generate(0, 100, 0).rows)
    np.testing.assert_array_equal(gnc_tls(task, 1).model, task.solve(np.ones(100)))


def test_cluster_separation_splits_where_the_scatter_is_least():
    values = np.sort(np.random.default_rng(0).exponential(size=60))
    cut = min(range(1, 60), key=lambda k: k * values[:k].var() + (60 - k) * values[k:].var())
    assert cluster_separation(values[::-1]) == pytest.approx(values[cut:].mean() - values[:cut].mean())


@pytest.mark.parametrize('estimator', [gnc_mint, adapt_mint])
@pytest.mark.parametrize('outliers', [0, 0.8])
@pytest.mark.parametrize('noise', [0, 0.002, 0.2])
def test_minimally_tuned_estimators_keep_the_true_matches(estimator, outliers, noise):
    matches = generate(1, 500, outliers, noise)
    found = estimator(task_for(matches.rows))
    assert matches.displacement(found.model) <= noise + 1e-9
    assert np.mean(found.inliers == matches.true) > 0.99


@pytest.mark.parametrize('noise_range', [(0.0001, 0.1), (0.003, 3), (0.07, 70)])
def test_gnc_mint_finds_the_bound_anywhere_in_a_thousandfold_range(noise_range):
    found = gnc_mint(task_for(generate(2, 500, 0.8).rows, noise_range))
    assert found.noise_bound == pytest.approx(0.08, rel=0.2)


def test_the_estimated_bound_holds_the_gaussian_tail():
    matches = generate(3, 5000, 0.5, noise=0.05)
    task = task_for(matches.rows)
    assert estimate_bound(task, task.residuals(matches.pose)) == pytest.approx(4.03 * 0.05, rel=0.15)


@pytest.mark.parametrize('agreeing', [5, 12, 40])
def test_the_negative_log_nfa_never_exceeds_that_of_the_binomial_tail(agreeing):
    problem, _ = spoiled_line(0, 0)
    exact = -np.log(100 * (100 * 99 / 2) * binom.sf(agreeing - 3, 98, 0.01))
    assert exact - 3 < negative_log_nfa(100, absorbed_by(problem), agreeing, 0.01) <= exact


@pytest.mark.parametrize(('near_misses', 'winner'), [(300, 0), (0, 1)])
def test_a_wider_bound_alone_does_not_win_a_contest(near_misses, winner):
    random, tight, broad = np.random.default_rng(0), 40, 250
    source, target = random.uniform(-20, 20, (2, 5000, 3))
    spreads = np.repeat([0.05, 0.5, 0.5], [tight, broad, near_misses])[:, None]
    target[: len(spreads)] = random.normal(source[: len(spreads)], spreads)
    target[tight : tight + broad, 0] += 10
    task, shifted = task_for(np.hstack([source, target])), np.eye(4) + 10 * np.eye(4, k=3)
    found = [task.consensus(np.eye(4), 0.2), task.consensus(shifted, 1.5)]
    assert likeliest(task, found) is found[1]
    assert likeliest_at_one_bound(task, found) is found[winner]
