import numpy as np
from scipy.spatial.distance import cdist, pdist

import robust_perception as rp
from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.repeats import without_near_repeats, without_repeats
from robust_perception.problems.point_matches import Rigid
from robust_perception.simulation.matches import PINHOLE, simulated_matches


def test_a_repeated_row_keeps_its_largest_weight_and_stays_known():
    rows = np.outer([2.0, 1, 2, 2], np.ones(6))
    weights, known = np.array([0.1, 0.2, 0.9, 0.3]), np.array([1, 0, 0, 0], bool)
    task = Task(Rigid(rows), weights, known, (1, 1), Deadline(), np.ones(4))
    distinct = without_repeats(task)
    assert distinct.problem.rows[:, 0].tolist() == [1, 2]
    assert distinct.weights.tolist() == [0.2, 0.9]
    assert distinct.known.tolist() == [False, True]


def test_downsampled_matches_are_apart_and_stand_for_all_the_rest():
    random = np.random.default_rng(0)
    rows = random.uniform(-10, 10, (20, 6)).repeat(30, axis=0) + random.normal(0, 0.04, (600, 6))
    task = Task.plain(Rigid(rows), (0.05, 0.05), Deadline())
    kept = without_near_repeats(task, Consensus(np.eye(4), np.ones(600, bool), 0.05)).problem.rows
    assert pdist(kept).min() > 0.1
    assert cdist(rows, kept).min(axis=1).max() <= 0.1


def test_inliers_follow_the_rows_order_under_a_generous_bound():
    rows, _, true = simulated_matches('planar_motion', np.random.default_rng(0))
    estimate = rp.fit('planar_motion', rows, noise_bound=5.0, intrinsics=PINHOLE.matrix)
    assert estimate.inliers[true].all()
