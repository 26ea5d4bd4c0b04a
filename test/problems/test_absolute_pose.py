import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import UP, make_pose, transform
from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.simulation.matches import PINHOLE, simulated_matches

SKEWED = PINHOLE.matrix + np.diag([7.0, 0], 1)


def errors(rows, pose, camera=PINHOLE.matrix):
    seen = transform(pose, rows[:, 2:]) @ camera.T
    return seen[:, :2] / seen[:, 2:] - rows[:, :2]


def pose_by(values):
    return make_pose(Rotation.from_rotvec(values[3:]).as_matrix(), values[:3])


@pytest.mark.parametrize('levelled', [False, True])
def test_a_minimal_sample_gives_the_true_pose_and_only_poses_that_fit_it(levelled):
    random = np.random.default_rng(0)
    for _ in range(300):
        rows, pose, _ = simulated_matches('absolute_pose', random, 3, 0, 0)
        problem = AbsolutePose(rows, PINHOLE.matrix, np.array([UP, pose[:3, 2]]) if levelled else None)
        sample = np.arange(problem.sample_size)
        found = problem.hypotheses(sample[None])
        assert np.abs(found - pose).max(axis=(1, 2)).min() < 1e-6
        assert problem.residual_table(found)[:, sample].max() < 1e-6
        np.testing.assert_allclose(np.linalg.det(found), 1)


def test_a_sample_on_a_line_or_at_one_point_gives_nothing_that_is_not_finite():
    rows = np.array([[320.0 + 50 * k, 240, k, 0, 10] for k in (0, 1, 2, 2)])
    assert np.isfinite(AbsolutePose(rows, PINHOLE.matrix).hypotheses(np.array([[0, 1, 2], [1, 2, 3]]))).all()


@pytest.mark.parametrize('flat', [False, True])
@pytest.mark.parametrize('seed', range(6))
def test_the_solve_is_as_good_as_the_best_of_many_descents(seed, flat):
    random = np.random.default_rng(seed)
    points = random.uniform(-1, 1, (8, 3)) * (1, 1, not flat)
    pose = pose_by(np.r_[0, 0, 6, random.normal(0, 0.6, 3)])
    pixels = errors(np.hstack([np.zeros((8, 2)), points]), pose) + random.normal(0, 3, (8, 2))
    rows, weights = np.hstack([pixels, points]), random.uniform(0.1, 1, 8)
    starts = np.hstack([np.tile((0, 0, 6), (10, 1)), Rotation.random(10, random_state=0).as_rotvec()])
    descents = [
        least_squares(lambda x: (weights**0.5 * errors(rows, pose_by(x)).T).ravel(), x) for x in starts
    ]
    problem = AbsolutePose(rows, PINHOLE.matrix)
    found = weights @ problem.residuals(problem.solve(weights)) ** 2
    assert found == pytest.approx(2 * min(each.cost for each in descents), rel=1e-3)


def test_residuals_and_jacobians_are_those_of_the_projection():
    rows, pose, _ = simulated_matches('absolute_pose', np.random.default_rng(0), 10)
    problem = AbsolutePose(rows, SKEWED)
    found, jacobians = problem.linearised(pose, rows)
    np.testing.assert_allclose(found, errors(rows, pose, SKEWED), atol=1e-9)
    np.testing.assert_allclose(problem.residuals(pose), np.linalg.norm(found, axis=1), atol=1e-9)
    nudged = np.dstack([errors(rows, pose_by(step) @ pose, SKEWED) - found for step in 1e-7 * np.eye(6)])
    np.testing.assert_allclose(jacobians, nudged / 1e-7, atol=1e-3)
