import itertools

import numpy as np
import pytest
from line_problem import spoiled_line
from scipy.spatial import cKDTree
from scipy.stats import chi2, chisquare

import robust_perception as rp
from benchmarks.matches import generate
from robust_perception.deadline import Deadline
from robust_perception.estimators.neighbours import nearest_rows
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.sampling import Sampler, _tally
from robust_perception.estimators.significance import gaussian_chance, negative_log_nfa
from robust_perception.estimators.task import Task


def test_the_tally_keeps_the_first_line_with_the_most_entries_under_each_power_of_two():
    random = np.random.default_rng(0)
    table, factors = 2 ** random.uniform(-12, 3, (70, 200)), random.uniform(0.5, 2, 200)
    table[0, :3], factors[5] = (0, np.nan, np.inf), np.nan
    table, factors, most = table.astype('f4'), factors.astype('f4'), np.zeros((2, 14), np.int64)
    for start in (0, 35):
        _tally(table[start : start + 35], factors, start, most)
    counts = np.sum((table * factors)[..., None] < 0.5 ** np.arange(14), axis=1)
    np.testing.assert_array_equal(most, [counts.max(axis=0), counts.argmax(axis=0)])


@pytest.mark.parametrize('dims', [1, 2, 3, 6, 200])
def test_the_gaussian_chance_is_the_chi_squared_distribution(dims):
    reaches = np.array([0, *np.geomspace(1e-9, 100, 300), np.inf])
    chances = [gaussian_chance(float(dims), reach) for reach in reaches]
    np.testing.assert_allclose(chances, chi2.cdf(dims * reaches**2, dims), rtol=1e-11, atol=1e-300)


def test_a_rating_is_the_mean_significance_at_the_six_best_bounds():
    problem, true = spoiled_line(0, 0.6, 200, 0.01)
    task = Task.plain(problem, (1e-5, 0.05), Deadline())
    residuals, bounds = task.residuals(problem.solve(1.0 * true)), 0.05 * 0.5 ** (np.arange(25) / 2)
    chances = chi2.cdf((bounds / problem.scale) ** 2, 1)
    counts = np.sum(residuals[:, None] <= bounds, axis=0)
    scores = [negative_log_nfa(200, 2.0, *each) for each in zip(counts, chances, strict=True)]
    expected = np.mean(sorted(scores)[-6:]), bounds[np.argmax(scores)]
    assert Sampler(task).rate(residuals) == pytest.approx(expected)


def test_the_nearest_rows_are_those_of_a_kd_tree():
    points, leads = np.random.default_rng(0).normal(size=(100, 4)), np.arange(0, 100, 3)
    expected = cKDTree(points).query(points[leads], 20)[1]
    np.testing.assert_array_equal(nearest_rows(points.T.copy(), leads, 20), expected)


def test_samples_hold_distinct_usable_rows_and_every_pair_is_as_likely():
    task = Task.plain(spoiled_line(0, 0.6, 12, 0.01)[0], (0.05, 0.05), Deadline()).within(np.arange(12) >= 2)
    samples = Sampler(task).uniform(50_000)
    counts = np.bincount(samples @ (12, 1), minlength=144).reshape(12, 12)
    possible = ~np.eye(12, dtype=bool) & (np.minimum(*np.indices((12, 12))) >= 2)
    assert not counts[~possible].any()
    assert chisquare(counts[possible]).pvalue > 0.001


def test_the_consensus_is_that_of_trying_every_sample():
    for seed in range(5):
        problem = spoiled_line(seed, 0.6, 30, 0.01)[0]
        lines = (problem.solve(np.isin(np.arange(30), two)) for two in itertools.combinations(range(30), 2))
        most = max(np.sum(problem.residuals(line) <= 0.05) for line in lines)
        assert ransac(Task.plain(problem, (0.05, 0.05), Deadline())).inliers.sum() == most


def test_the_seed_decides_the_samples():
    rows = generate(0, 100, 1.0).rows
    first, again, other = (rp.fit('rigid', rows, 'ransac', 1.0, seed=seed).inliers for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.any(first != other)
