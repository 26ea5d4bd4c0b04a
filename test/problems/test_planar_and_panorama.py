import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose, transform
from robust_perception.problems.essential import Essential
from robust_perception.problems.lens import Lens
from robust_perception.problems.panorama import Panorama, panorama_model
from robust_perception.problems.planar_motion import PlanarMotion, planar_pose

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
CAMERAS = np.array([[[500.0, 0, 320], [0, 510, 240], [0, 0, 1]], [[700, 0, 300], [0, 690, 200], [0, 0, 1]]])
MIDDLES = CAMERAS[:, :2, 2].copy()


def seen(random, pose, cameras=CAMERAS, count=30):
    points = random.uniform((-3, -2, 6), (3, 2, 12), (count, 3))
    both = [points @ cameras[0].T, transform(pose, points) @ cameras[1].T]
    return np.hstack([each[:, :2] / each[:, 2:] for each in both])


def panorama(random):
    rotation, length = (
        Rotation.from_rotvec(random.normal(0, (0.2, 0.2, 1))).as_matrix(),
        random.uniform(300, 2000),
    )
    cameras = [[[length, 0, x], [0, length, y], [0, 0, 1]] for x, y in MIDDLES]
    return seen(random, make_pose(rotation), np.array(cameras)), panorama_model(rotation, length)


@pytest.mark.parametrize('heading', [0, np.pi / 2, np.pi, -0.7, 2.5])
def test_two_exact_matches_give_the_planar_pose_and_nothing_that_hides_them(heading):
    random = np.random.default_rng(0)
    for yaw in (0, *random.uniform(-0.7, 0.7, 10)):
        pose = planar_pose(yaw, heading)
        problem = PlanarMotion(seen(random, pose), CAMERAS)
        found = problem.hypotheses(np.array([[0, 1]]))
        assert np.abs(found - pose).max(axis=(1, 2)).min() < 1e-6
        assert max(problem.residuals(each)[:2].max() for each in found) < 1e-3
        np.testing.assert_allclose(problem.solve(np.ones(30)), pose, atol=1e-6)


def test_the_planar_solver_beats_a_dense_grid_and_has_the_residual_of_essential():
    random = np.random.default_rng(1)
    grid = planar_pose(*np.meshgrid(np.linspace(-np.pi, np.pi, 360), np.linspace(0, np.pi, 90))).reshape(
        -1, 4, 4
    )
    for _ in range(8):
        rows = random.normal(seen(random, planar_pose(random.normal(0, 0.3), random.uniform(-3, 3))), 3)
        problem, weights = PlanarMotion(rows, CAMERAS), random.uniform(0.1, 1, 30)
        found = problem.solve(weights)
        assert problem.residual_table(found[None])[0] @ weights <= np.min(
            problem.residual_table(grid) @ weights
        )
        for pose in problem.twins(found):
            np.testing.assert_array_equal(problem.residuals(pose), Essential(rows, CAMERAS).residuals(pose))


def test_two_exact_matches_give_the_rotation_and_the_focal_length():
    random = np.random.default_rng(0)
    for _ in range(30):
        rows, model = panorama(random)
        problem = Panorama(rows, MIDDLES)
        found = problem.hypotheses(np.array([[0, 1]]))
        assert np.abs(found - model).max(axis=(1, 2)).min() < 1e-3
        assert problem.residual_table(found)[:, :2].max() < 1e-6
        np.testing.assert_allclose(problem.solve(np.ones(30)), model, atol=1e-3)


def test_a_panoramas_residual_is_the_forward_transfer_error_and_infinite_behind_the_camera():
    random = np.random.default_rng(0)
    rows, model = panorama(random)
    problem = Panorama(rows := random.normal(rows, 5), MIDDLES)
    mapped = np.insert(rows[:, :2], 2, 1, axis=1) @ problem.homography(model).T
    expected = np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - rows[:, 2:], axis=1)
    np.testing.assert_allclose(problem.residuals(model), expected, rtol=1e-5)
    np.testing.assert_allclose(problem.model_of(problem.homography(model)), model, atol=1e-6)
    assert np.isinf(problem.residuals(panorama_model(np.diag([-1.0, 1, -1]), 500))).all()


def test_the_derivatives_of_a_lens_match_differences():
    rows, model = panorama(np.random.default_rng(0))
    lens, start = Lens(rows, MIDDLES), np.vstack([model, (0.03, 0.1, 0)])
    jacobians = lens.linearised(start, rows)[1]
    for index, step in enumerate(1e-6 * np.eye(6)):
        ahead, behind = (lens.linearised(lens.moved(start, each), rows)[0] for each in (step, -step))
        np.testing.assert_allclose(jacobians[..., index], (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-3)
