import numpy as np
import pytest
from line_problem import spoiled_line

import robust_perception as rp
from benchmarks.matches import LAYOUTS, SCENES, generate
from robust_perception.fitting.applicability import methods_for
from robust_perception.geometry.poses import pose_error

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
GENERIC, METHODS = methods_for(None), methods_for('levelled')
MATCHES = generate(0, 200, model='levelled')
ROWS = MATCHES.rows


def assert_solved(estimate, matches, within=0.05):
    assert estimate.ok, estimate.reason
    assert matches.displacement(estimate.model) < within
    assert estimate.inliers[matches.true].mean() >= 0.9


@pytest.mark.parametrize('method', METHODS)
@pytest.mark.parametrize(
    ('count', 'outliers', 'noise'), [(3, 0, 0), (5, 0, 0.01), (200, 0.6, 0), (200, 0.6, 0.02)]
)
def test_every_method_finds_the_pose_with_no_bound(method, count, outliers, noise):
    matches = generate(1, count, outliers, noise, model='levelled')
    estimate = rp.fit('levelled', matches.rows, method)
    assert_solved(estimate, matches)
    assert estimate.certified == (method == 'levelled_bnb')


@pytest.mark.parametrize('scene', SCENES)
@pytest.mark.parametrize('layout', LAYOUTS)
def test_auto_survives_97_percent_outliers(scene, layout):
    matches = generate(0, 1000, 0.97, 0.01, scene, layout)
    assert_solved(rp.fit('rigid', matches.rows), matches)


@pytest.mark.parametrize('method', GENERIC)
def test_a_users_own_problem_is_solved_or_refused(method):
    problem, true = spoiled_line(0, 0.5)
    estimate = rp.fit(problem, method=method)
    np.testing.assert_allclose(estimate.model, [2, 1], atol=0.03)
    assert estimate.inliers[true].mean() > 0.95
    assert rp.fit(spoiled_line(0, 1)[0], method=method).status == 'no_consensus'


@pytest.mark.parametrize('method', METHODS)
@pytest.mark.parametrize(('scale', 'offset'), [(0.01, 0), (100, 0), (1, [5e5, 5e6, 90, 4e5, 6e6, 20])])
def test_scale_and_offset_change_only_the_bound(method, scale, offset):
    plain, moved = (rp.fit('levelled', rows, method) for rows in (ROWS, ROWS * scale + offset))
    assert moved.ok
    np.testing.assert_array_equal(moved.inliers, plain.inliers)
    assert moved.noise_bound == pytest.approx(scale * plain.noise_bound, rel=1e-4)


@pytest.mark.parametrize('method', METHODS)
def test_the_same_input_gives_the_same_output_after_another(method):
    first, _, again = (rp.fit('levelled', rows, method) for rows in (ROWS, ROWS[:50] * 3, ROWS))
    assert first.ok
    np.testing.assert_array_equal(first.model, again.model)


@pytest.mark.parametrize('method', GENERIC)
def test_the_order_of_the_rows_does_not_matter(method):
    forward, backward = (rp.fit('rigid', rows, method) for rows in (ROWS, ROWS[::-1]))
    assert forward.ok
    np.testing.assert_array_equal(forward.model, backward.model)
    np.testing.assert_array_equal(forward.inliers, backward.inliers[::-1])


def test_invalid_rows_are_dropped_and_counted():
    rows = ROWS.copy()
    rows[:3, 4] = np.nan, np.inf, 3e38
    estimate = rp.fit('rigid', rows)
    assert_solved(estimate, MATCHES)
    assert estimate.details['dropped'] == 3
    assert not estimate.inliers[:3].any()


@pytest.mark.parametrize('method', GENERIC)
def test_thousands_of_repeats_count_once(method):
    estimate = rp.fit('rigid', np.vstack([ROWS, np.ones((3000, 6))]), method)
    assert MATCHES.displacement(estimate.model) < 0.02
    assert estimate.details['repeated'] == 2999


def test_a_certificate_counts_repeated_rows():
    estimate = rp.fit('levelled', np.vstack([ROWS, np.ones((300, 6))]), 'levelled_bnb')
    assert estimate.certified
    assert estimate.inliers[200:].all()
    assert not estimate.ok


@pytest.mark.parametrize('method', GENERIC)
def test_weights_shape_the_fit_and_zero_leaves_a_row_out(method):
    rows, _, _ = matches = generate(0, 100, 0, noise=0.001)
    rows[50:, 3] += 0.05
    weights = np.repeat([0, 1, 1e-4], [1, 49, 50])
    estimate = rp.fit('rigid', rows, method, 0.1, weights=weights)
    assert matches.displacement(estimate.model) < 0.002
    assert estimate.inliers.tolist() == [False] + [True] * 99


@pytest.mark.parametrize('method', [name for name in GENERIC if name not in ('auto', 'ransac')])
def test_known_inliers_lead_a_method_out_of_a_larger_false_consensus(method):
    matches = generate(0, 100, 0.6)
    rows = np.where(matches.true[:, None], matches.rows, generate(1, 100, 0).rows)
    estimate = rp.fit('rigid', rows, method, 0.1, known_inliers=np.flatnonzero(matches.true)[:15])
    assert_solved(estimate, matches)


def test_known_inliers_that_disagree_are_no_evidence():
    estimate = rp.fit('rigid', generate(0, 50, 1).rows, noise_bound=0.1, known_inliers=np.ones(50, bool))
    assert estimate.status == 'no_consensus'
    assert estimate.inliers.all()


@pytest.mark.parametrize('method', METHODS)
def test_a_refusal_at_the_deadline_says_so(method):
    estimate = rp.fit('levelled', generate(0, 2000, 1).rows, method, 0.05, deadline=1e-9)
    assert not estimate.ok
    assert not estimate.certified
    assert 'deadline' in estimate.reason


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ({'rows': (np.zeros((5, 3)), np.zeros((7, 3)))}, '5 source and 7 target'),
        ({'rows': np.zeros((9, 5))}, r'\(9, 5\)'),
        ({'rows': None}, 'shape'),
        ({'rows': [['a'] * 6]}, 'real numbers'),
        ({'model': 'rigit'}, "did you mean 'rigid'"),
        ({'model': 3}, 'model must be'),
        ({'method': 'magic'}, 'one of auto'),
        ({'method': 'levelled_bnb'}, "only to the model 'levelled'"),
        ({'model': 'levelled', 'method': 'levelled_bnb', 'known_inliers': [0]}, 'no weights'),
        ({'noise_bound': -1}, 'noise_bound'),
        ({'noise_bound': np.nan}, 'noise_bound'),
        ({'noise_range': (2, 1)}, 'the lower first'),
        ({'weights': np.ones(3)}, r'\(200,\)'),
        ({'weights': -np.ones(200)}, 'negative'),
        ({'known_inliers': [200]}, 'known_inliers'),
        ({'known_inliers': [True]}, 'known_inliers'),
        ({'dedline': 1}, "did you mean 'deadline'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(rp.InputError, match=message):
        rp.fit(**{'model': 'rigid', 'rows': ROWS, **arguments})


def test_a_problem_with_misshapen_residuals_is_named():
    problem, _ = spoiled_line(0, 0)
    problem.residuals = lambda model: np.ones((200, 1))
    with pytest.raises(rp.InputError, match=r'residuals must have shape \(200,\)'):
        rp.fit(problem)


def real_matches(data, name):
    folder = data / 'matches3d'
    [line] = [each for each in (folder / 'sets.csv').read_text().splitlines() if each.startswith(name)]
    rows = np.hstack([np.loadtxt(folder / f'{name}_{side}.txt') for side in ('src', 'dst')])
    return rows, np.array(line.split(',')[8:], float).reshape(3, 4)


@pytest.mark.parametrize('name', ['kitti_000', 'kitti_060', 'kitti_070'])
@pytest.mark.parametrize('model', ['rigid', 'levelled'])
def test_real_matches_give_the_pose_with_no_bound(data, name, model):
    rows, truth = real_matches(data, name)
    distance, angle = pose_error(rp.fit(model, rows).model, truth)
    assert distance < 0.6
    assert angle < 3


def test_real_matches_along_a_road_give_no_wrong_roll(data):
    rows, truth = real_matches(data, 'kitti_070')
    random = np.random.default_rng(0)
    for _ in range(6):
        estimate = rp.fit('rigid', rows[random.random(len(rows)) < 0.98], noise_bound=0.6)
        assert estimate.status in ('ambiguous', 'degenerate') or pose_error(estimate.model, truth)[1] < 5
