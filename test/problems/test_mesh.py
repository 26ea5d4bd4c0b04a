import numpy as np
import pytest
from model_scenes import cost, least_cost, mesh_errors, mesh_scene
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.paper_setups import mesh_case
from robust_perception.geometry.poses import make_pose, pose_error, transform
from robust_perception.problems.mesh import Mesh
from robust_perception.problems.primitives import local_poses


def fit(rows, method='gnc_tls', noise_bound=0.02, **settings):
    return rp.fit('mesh', rows, method, noise_bound, **settings)


def test_a_residual_is_the_distance_from_the_primitive():
    rows = [[1, 2, 3, 0, 0, 1, 0, 0, 5, kind] for kind in range(3)]
    problem = Mesh(Mesh.checked(np.array(rows, float)))
    assert problem.residuals(np.eye(4)) == pytest.approx([3, np.sqrt(5), 2])
    assert problem.residual_table(np.eye(4)[None])[0] == pytest.approx([9, 5, 4])


@pytest.mark.parametrize('kinds', [(0,), (1,), (2,), (0, 1, 2)])
def test_the_solve_and_the_bound_meet_brute_force(kinds):
    rows, weights = mesh_scene(1, 10, wrong=7, kinds=kinds)[0], np.linspace(0, 1, 10)
    problem, least = Mesh(rows), least_cost(mesh_errors, rows, weights)
    assert cost(problem, problem.solve(weights), weights) == pytest.approx(least, rel=1e-5)
    assert least * (1 - 1e-5) < problem.lower_bound(np.eye(4), weights) <= least


def test_hundreds_of_starts_find_nothing_better():
    starts, weights = np.ascontiguousarray(Rotation.random(300, 0).as_matrix().reshape(-1, 9)), np.ones(8)
    for seed in range(100):
        problem = Mesh(mesh_scene(seed, 8, wrong=8, kinds=(2,))[0])
        best = local_poses(problem.rows, weights, starts)[0][0]
        assert cost(problem, problem.solve(weights), weights) < cost(problem, best, weights) + 1e-9


@pytest.mark.parametrize('kinds', [(0,), (1,), (2,), (0, 1, 2)])
def test_most_clean_samples_give_the_pose(kinds):
    rows, pose = mesh_scene(2, 240, noise=0, kinds=kinds)
    problem = Mesh(rows)
    samples = np.arange(240).reshape(-1, problem.sample_size)
    assert np.sum(np.abs(problem.hypotheses(samples) - pose).max(axis=(1, 2)) < 1e-6) > 0.6 * len(samples)


@pytest.mark.parametrize(('factor', 'origin'), [(0.01, 0), (100, 0), (1, 5e6)])
def test_scale_and_utm_coordinates_change_nothing(factor, origin):
    rows = mesh_scene(3, wrong=30)[0]
    plain, moved = fit(rows, 'auto', None), rows.copy()
    moved[:, :6] = factor * rows[:, :6] + origin
    estimate = fit(moved, 'auto', None, certify=True)
    assert estimate.certified
    assert np.array_equal(estimate.inliers, plain.inliers)
    assert estimate.noise_bound == pytest.approx(factor * plain.noise_bound, rel=1e-3)
    expected = factor * transform(plain.model, rows[:, :3]) + origin
    assert np.abs(transform(estimate.model, moved[:, :3]) - expected).max() < 1e-5 * factor


def test_the_covariance_matches_the_errors():
    distances = []
    for seed in range(150):
        rows, pose = mesh_scene(seed)
        rows[:, :3] += 3
        pose, problem = pose @ make_pose(translation=np.full(3, -3.0)), Mesh(rows)
        model = problem.solve(np.ones(60))
        angles = Rotation.from_matrix(pose[:3, :3] @ model[:3, :3].T).as_rotvec()
        error = np.append(pose[:3, 3] - model[:3, 3], angles)
        distances.append(error @ np.linalg.solve(problem.covariance(model, np.ones(60)), error))
    assert 5 < np.mean(distances) < 7.5


def on_three_faces():
    points = np.random.default_rng(0).uniform(0, 1, (90, 3))
    return points * (1 - np.resize(np.eye(3), (90, 3)))


LAYOUTS = {
    'parallel planes': ({'kinds': (2,), 'directions': [0, 0, 1]}, 'free to'),
    'corridor': ({'kinds': (2,), 'directions': [[0, 1, 0], [0, 0, 1]]}, 'slide along (1, 0, 0)'),
    'rough corridor': (
        {'kinds': (2,), 'directions': [[4e-3, 1, 0], [-4e-3, 1, 0], [0, 0, 1]]},
        'slide along',
    ),
    'parallel lines': ({'kinds': (1,), 'directions': [0, 1, 0]}, 'slide along (0, 1, 0)'),
    'collinear': ({'points': np.outer(np.linspace(-1, 1, 90), [1, 0, 0])}, 'turn about'),
    'corner of a box': ({'kinds': (2,), 'directions': np.eye(3), 'points': on_three_faces()}, 'second pose'),
}


@pytest.mark.parametrize('wrong', [0, 25])
@pytest.mark.parametrize('layout', LAYOUTS)
def test_a_layout_that_fixes_no_pose_is_named_even_among_wrong_matches(layout, wrong):
    options, words = LAYOUTS[layout]
    rows = mesh_scene(4, 90, **options)[0]
    rows[:wrong] = mesh_scene(5, 90, wrong=90, kinds=(2,))[0][:wrong]
    estimate = fit(rows, 'ransac')
    assert (estimate.status, estimate.model) == ('degenerate', None)
    assert words in estimate.reason


def test_chance_inliers_that_hold_a_slide_are_discounted_once():
    # Two wrong matches agree. On this rare seed, a verdict that leaves out rows of its own first says 'ok'.
    rows = mesh_scene(532, 30, kinds=(1, 2, 2), directions=np.eye(3))[0]
    rows[:15] = mesh_scene(632, 30, wrong=30)[0][:15]
    estimate = fit(rows, 'auto')
    assert estimate.inliers[:15].sum() == 2
    assert estimate.status == 'degenerate'
    assert estimate.reason.endswith('free to slide along (1, 0, 0), or nearly all do')


def test_a_corridor_with_an_end_wall_has_a_pose():
    rows, pose = mesh_scene(6, 100, kinds=(2,), directions=[[0, 1, 0], [0, 0, 1]] * 10 + [[1, 0, 0]])
    assert pose_error(fit(rows).model, pose)[0] < 0.02


def test_a_wild_point_is_one_more_outlier_and_random_rows_give_no_pose():
    rows, pose = mesh_scene(7)
    rows[0, :3] = 1e9
    assert pose_error(fit(rows, 'auto').model, pose)[1] < 1
    assert fit(mesh_scene(8, wrong=60)[0]).status == 'no_consensus'


def test_only_lines_and_planes_need_a_direction():
    rows = mesh_scene(9)[0]
    plain = fit(rows)
    rows[::3, 6:9] = np.nan
    rows[:, 6:9] *= 1e-200
    assert fit(rows).model == pytest.approx(plain.model)
    rows[4, 6:9] = 0
    with pytest.raises(rp.InputError, match='row 4 is a line, but its direction'):
        fit(rows)
    rows[2, 9] = 1.5
    with pytest.raises(rp.InputError, match=r'row 2 has 1\.5'):
        fit(rows)


def test_the_papers_set_up_is_solved(data):
    case = mesh_case(data, 0, 0.7)
    estimate = fit(case.rows, noise_bound=case.noise_bound)
    assert pose_error(estimate.model, case.model)[1] < 1
    assert np.mean(estimate.inliers == case.true) > 0.95


def test_a_few_points_and_lines_are_evidence_though_wrong_planes_often_agree(data):
    for seed in range(4):
        case = mesh_case(data, seed, 0.8, 'fandisk.obj')
        assert pose_error(rp.fit('mesh', case.rows).model, case.model)[1] < 1.5
