import itertools

import numpy as np
from line_problem import spoiled_line
from scipy.stats import chisquare

import robust_perception as rp
from benchmarks.matches import generate
from robust_perception.deadline import Deadline
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.sampling import Sampler, _tally
from robust_perception.estimators.task import Task


def test_the_tally_counts_the_entries_under_each_power_of_two():
    random = np.random.default_rng(0)
    table, factors = 2 ** random.uniform(-12, 3, (7, 200)), random.uniform(0.5, 2, 200)
    table[0, :3], factors[5] = (0, np.nan, np.inf), np.nan
    table, factors, counts = table.astype('f4'), factors.astype('f4'), np.zeros((7, 8), np.int64)
    _tally(table, factors, counts)
    np.testing.assert_array_equal(counts, np.sum((table * factors)[..., None] < 0.5 ** np.arange(8), axis=1))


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
