import numpy as np
import pytest
from model_scenes import cost, least_cost, shape_errors, shape_scene
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.paper_setups import shape_case
from robust_perception.geometry.poses import make_pose
from robust_perception.problems.shape import Shape


def fit(rows, method='auto', noise_bound=2.0, **settings):
    return rp.fit('shape', rows, method, noise_bound, **settings)


@pytest.mark.parametrize('wrong', [0, 4, 8])
@pytest.mark.parametrize('extent', [(1, 1, 1), (1, 0.1, 0.05), (1, 1, 0)])
def test_the_solve_and_the_bound_meet_brute_force(extent, wrong):
    rows, weights = shape_scene(wrong, 8, noise=3, wrong=wrong)[0], np.linspace(0, 1, 8)
    rows[:, 2:] *= extent
    problem, least = Shape(rows), least_cost(shape_errors, rows, weights, starts=6)
    model = problem.solve(weights)
    assert cost(problem, model, weights) == pytest.approx(least, rel=1e-5)
    assert least * (1 - 1e-4) < problem.lower_bound(np.eye(4), weights) <= least
    rotation = problem.describe(model, weights > 0)['rotation']
    assert rotation @ rotation.T == pytest.approx(np.eye(3))
    assert np.linalg.det(rotation) > 0


def test_three_matches_give_the_model_and_its_mirror_image():
    rows, model = shape_scene(1, noise=0)
    rows[3:6] = rows[3]
    problem = Shape(rows)
    models = problem.hypotheses(np.arange(6).reshape(2, 3))
    assert sorted(np.abs(models - model).max(axis=(1, 2)) < 1e-8) == [False, True]
    assert problem.residual_table(models)[:, :3].max() < 1e-12


@pytest.mark.parametrize(('factor', 'origin'), [(1, 0), (0.01, 0), (100, 0), (1, 5e6)])
def test_the_details_give_the_projection_in_any_units(factor, origin):
    rows, model = shape_scene(2, wrong=35)
    rows[:, 2:] = factor * rows[:, 2:] + origin
    estimate = fit(rows, noise_bound=None, certify=True)
    assert estimate.certified
    assert np.array_equal(estimate.inliers, np.arange(60) >= 35)
    scale, rotation, shift = (estimate.details[name] for name in ('scale', 'rotation', 'shift'))
    assert rotation == pytest.approx(model[:3, :3] / 100, abs=0.01)
    assert np.abs(scale * rows[35:, 2:] @ rotation[:2].T + shift - rows[35:, :2]).max() < 2


def test_the_covariance_matches_the_errors():
    distances = []
    for seed in range(150):
        rows, truth = shape_scene(seed)
        rows[:, 2:] += 2
        truth, problem = truth @ make_pose(translation=np.full(3, -2.0)), Shape(rows)
        model = problem.solve(np.ones(60))
        found = problem.describe(model, np.ones(60, bool))
        angles = Rotation.from_matrix(truth[:3, :3] / 100 @ found['rotation'].T).as_rotvec()
        error = np.hstack([truth[:2, 3] - found['shift'], 100 - found['scale'], angles])
        distances.append(error @ np.linalg.solve(problem.covariance(model, np.ones(60)), error))
    assert 5 < np.mean(distances) < 7.5


@pytest.mark.parametrize('wrong', [0, 30])
@pytest.mark.parametrize(
    ('extent', 'words'), [((1, 1, 0), 'mirrored'), ((1, 1, 0.005), 'mirrored'), ((1, 0, 0), 'one line')]
)
def test_a_flat_or_thin_shape_is_degenerate_even_among_wrong_matches(extent, words, wrong):
    estimate = fit(shape_scene(3, wrong=wrong, extent=extent)[0])
    assert (estimate.status, estimate.model) == ('degenerate', None)
    assert words in estimate.reason


def test_random_or_collapsed_keypoints_give_no_model():
    rows = shape_scene(4, wrong=60)[0]
    assert fit(rows).status == 'no_consensus'
    rows[:, :2] = 7
    assert fit(rows).status == 'degenerate'


def test_the_papers_set_up_is_solved(data):
    case = shape_case(data, 0, 0.7)
    estimate = fit(case.rows, 'gnc_tls', case.noise_bound)
    assert estimate.model == pytest.approx(case.model, abs=0.02)
    assert np.mean(estimate.inliers == case.true) > 0.95


def test_real_car_keypoints_show_an_upright_car(data):
    rows = np.loadtxt(data / 'shapes' / 'kitti_car_02.csv', delimiter=',', skiprows=1)[:, :5]
    estimate = fit(rows, noise_bound=8.0)
    assert estimate.inliers.sum() >= 30
    assert np.abs(estimate.details['rotation'][1]).max() > 0.95
