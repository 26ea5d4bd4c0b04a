import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from benchmarks.matches import generate
from robust_perception.geometry.poses import make_pose, transform, yaw_rotation
from robust_perception.problems.point_matches import Levelled, Rigid

WEIGHTS = np.random.default_rng(0).uniform(-0.3, 1, 40).clip(0)


def test_residuals_are_distances_after_the_pose():
    rows, pose, _ = generate(0, 40)
    expected = np.linalg.norm(rows[:, :3] @ pose[:3, :3].T + pose[:3, 3] - rows[:, 3:], axis=1)
    np.testing.assert_allclose(Rigid(rows).residuals(pose), expected)


def test_rigid_solve_is_weighted_least_squares():
    rows = generate(0, 40, 0.3).rows
    centre = np.average(rows, axis=0, weights=WEIGHTS)
    rotation = Rotation.align_vectors((rows - centre)[:, 3:], (rows - centre)[:, :3], WEIGHTS)[0]
    expected = make_pose(rotation.as_matrix(), centre[3:] - rotation.apply(centre[:3]))
    np.testing.assert_allclose(Rigid(rows).solve(WEIGHTS), expected, atol=1e-9)


def test_levelled_solve_is_weighted_least_squares():
    rows = generate(0, 40, 0.3, model='levelled').rows

    def errors(x):
        moved = transform(make_pose(yaw_rotation(x[3]), x[:3]), rows[:, :3])
        return (np.sqrt(WEIGHTS)[:, None] * (moved - rows[:, 3:])).ravel()

    best = least_squares(errors, np.zeros(4), ftol=1e-14).x
    expected = make_pose(yaw_rotation(best[3]), best[:3])
    np.testing.assert_allclose(Levelled(rows).solve(WEIGHTS), expected, atol=1e-5)


def test_mirrored_points_still_give_a_rotation():
    rows = generate(0, 40, 0).rows * [-1, 1, 1, 1, 1, 1]
    assert np.linalg.det(Rigid(rows).solve(WEIGHTS)) == pytest.approx(1)


def test_a_horizontal_line_fixes_a_yaw_but_not_a_rotation():
    rows = np.outer([-1, 1, -1, 1], [3.0, 4, 0, 3, 4, 0])
    assert Levelled(rows).leverage(np.ones(4, bool)) == pytest.approx(5)
    assert Rigid(rows).leverage(np.ones(4, bool)) == pytest.approx(0, abs=1e-6)


def test_chance_is_the_share_of_mismatched_pairs_within_the_bound():
    rows, pose, _ = generate(0, 200, scene='clusters')
    near = cdist(transform(pose, rows[:, :3]), rows[:, 3:]) <= 1
    assert Rigid(rows).chance(pose, 1) == pytest.approx(near[~np.eye(200, dtype=bool)].mean())
