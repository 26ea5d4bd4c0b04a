import numpy as np
import pytest

import robust_perception as rp
from benchmarks.consensus_oracle import MODELS, by_vertices, inliers_of, linearised
from benchmarks.two_view_scenes import views
from robust_perception.problems.catalogue import make_problem
from robust_perception.simulation.matches import simulated_matches

BOUNDS = {'linear': 0.04, 'fundamental': 0.015, 'homography': 2.5, 'triangulation': 2.0}


def matches(model, count=60, false_share=0.1):
    return simulated_matches(model, np.random.default_rng(0), count, false_share)


def search(model, rows, bound=None, **settings):
    return rp.fit(model, rows, 'tree_search', bound, **settings)


@pytest.mark.parametrize(
    ('model', 'name', 'bound', 'outliers'),
    [
        ('fundamental', 'KITTI_417_420', 0.03, 19),
        ('linear', 'KITTI_417_420', 0.03, 19),
        ('homography', 'city', 4, 19),
        ('homography', 'adam', 4, 38),
    ],
)
def test_the_published_optima_are_certified(data, model, name, bound, outliers):
    rows = np.loadtxt(data / 'matches2d' / 'maxcon' / f'{name}.csv', delimiter=',', skiprows=1)
    rows = linearised(rows) if model == 'linear' else rows[:, :4]
    found = search(model, rows, bound)
    assert (found.status, found.certified, found.gap, np.sum(~found.inliers)) == ('ok', True, 0, outliers)
    assert np.array_equal(found.inliers, inliers_of(model, rows, found.model, bound))


@pytest.mark.parametrize('model', MODELS)
@pytest.mark.parametrize('given', [True, False])
def test_the_inliers_are_those_of_the_model_and_it_is_least_squares_if_that_loses_none(model, given):
    rows, _, true = matches(model)
    found = search(model, rows, BOUNDS[model] * given)
    assert (found.status, found.certified, found.gap) == ('ok', True, 0)
    assert np.array_equal(found.inliers, inliers_of(model, rows, found.model, found.noise_bound))
    assert np.array_equal(found.inliers, true)
    assert ('residual' in found.details) == (model in ('fundamental', 'homography'))
    assert BOUNDS[model] / 2 < found.noise_bound < BOUNDS[model] * 2
    if given:
        problem = make_problem(model, rows[true], None, False)
        least = problem.residuals(problem.solve(np.ones(problem.size)))
        assert problem.residuals(found.model) == pytest.approx(least, abs=0.02 * least.max())
    if model == 'fundamental':
        assert found.details['rank'] == 2


def test_both_trees_count_repeats_and_ignore_the_order_of_the_rows():
    rows = matches('linear', 24, 0.2).rows
    rows = np.vstack([rows, rows[:8]])
    found = search('linear', rows, 0.015, tree='fixed_parameter')
    assert found.certified
    assert found.inliers.sum() == by_vertices(rows, 0.015)
    forth, back = search('linear', rows, 0.015), search('linear', rows[::-1], 0.015)
    assert forth.inliers.sum() == found.inliers.sum()
    assert np.array_equal(forth.inliers, back.inliers[::-1])


def test_a_point_at_map_coordinates_is_certified():
    rows, point, true = matches('triangulation', 20, 0.4)
    shift = np.eye(4)
    shift[:3, 3] = -5e5, -5e6, -100
    found = search(
        'triangulation', np.c_[rows[:, :2], (rows[:, 2:].reshape(-1, 3, 4) @ shift).reshape(-1, 12)], 2
    )
    assert found.certified
    assert np.array_equal(found.inliers, true)
    assert found.model + shift[:3, 3] == pytest.approx(point, abs=0.02)


def test_sigma_scales_each_rows_bound():
    rows, sigma = matches('linear', 24, 0.2).rows, np.geomspace(0.002, 0.02, 24)
    found = search('linear', rows, 2, sigma=sigma)
    assert found.certified
    assert found.inliers.sum() == by_vertices(rows / sigma[:, None], 2)
    assert np.array_equal(found.inliers, inliers_of('linear', rows / sigma[:, None], found.model, 2))


@pytest.mark.parametrize('tree', ['a_star', 'fixed_parameter'])
def test_known_inliers_choose_the_lesser_of_two_lines(tree):
    steps = np.arange(16.0)
    rows = np.column_stack([steps, np.ones(16), np.where(steps % 8 < 3, 50 - steps, 2 * steps)])
    found = search('linear', rows, 0.1, known_inliers=[0], tree=tree)
    assert found.certified
    assert np.array_equal(found.inliers, steps % 8 < 3)
    with pytest.raises(rp.InputError, match='no model with all 3 of them'):
        search('linear', rows, 0.1, known_inliers=[0, 1, 3], tree=tree)


def test_uneven_weights_are_refused_but_a_weight_of_0_drops_its_row():
    rows = matches('linear').rows
    with pytest.raises(rp.InputError, match='uneven weights'):
        search('linear', rows, 0.04, weights=np.linspace(1, 2, 60))
    found = search('linear', rows, 0.04, weights=np.arange(60) >= 10)
    assert found.certified
    assert not found.inliers[:10].any()


def test_a_deadline_leaves_a_gap_and_a_model_as_good_as_ransacs_and_the_initial_one():
    rows = matches('linear', 300, 0.5).rows
    best = search('linear', rows, 0.01, deadline=0.3)
    sampled = rp.fit('linear', rows, 'ransac', 0.01, deadline=1e-9)
    hurried = search('linear', rows, 0.01, deadline=1e-9)
    assert not hurried.certified
    assert sampled.inliers.sum() <= hurried.inliers.sum() <= best.inliers.sum()
    assert hurried.inliers.sum() + hurried.gap >= best.inliers.sum()
    assert search('linear', rows, 0.01, deadline=1e-9, initial=best).inliers.sum() >= best.inliers.sum()


def test_a_long_search_reports_its_progress_and_can_be_cancelled_from_there():
    shares = []

    def progress(share, phrase):
        shares.append(share)
        if len(shares) == 20:
            raise KeyboardInterrupt(phrase)

    with pytest.raises(KeyboardInterrupt, match=r'\d+ inliers, at most \d+ possible'):
        search('linear', matches('linear', 200, 0.5).rows, 0.01, progress=progress)
    assert shares == sorted(shares)
    assert 0 < shares[-1] < 1


def test_a_bound_meant_in_pixels_is_refused_with_one_that_works():
    rows = matches('fundamental').rows
    found = search('fundamental', rows, 1.0)
    assert not found.ok
    assert 'not in pixels' in found.reason
    assert search('fundamental', rows, float(found.reason.split('try ')[1].split(',')[0])).ok


def test_a_motion_with_f32_near_0_is_refused():
    found = search('fundamental', views(1, 100, 0.1, heading=(0, 1, 0)).rows)
    assert found.status == 'degenerate'
    assert 'F32 is near 0' in found.reason


@pytest.mark.parametrize('model', ['linear', 'homography', 'triangulation'])
def test_a_model_that_a_wide_bound_lets_lean_is_certified_but_not_ok(model):
    rows, _, true = matches(model, 40, 0.25)
    results = [search(model, rows, factor * BOUNDS[model]) for factor in (3, 10, 30, 60)]
    assert all(found.certified for found in results)
    assert any(found.status == 'ambiguous' and 'too wide' in found.reason for found in results)
    problem = make_problem(model, rows[true], None, False)
    assert max(problem.residuals(found.model).mean() for found in results if found.ok) < BOUNDS[model]
