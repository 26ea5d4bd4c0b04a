"""What users feed to `fit`, for every model: too little, too much, nothing but noise, and no layout."""

import tracemalloc

import numpy as np
import pytest
from line_problem import spoiled_line
from match_fits import assert_separated, fit, simulated
from model_scenes import mesh_scene

import robust_perception as rp
from robust_perception import limits
from robust_perception.fitting import auto, verdict
from robust_perception.problems.catalogue import MODELS

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
every_model = pytest.mark.parametrize('model', MODELS)


def refusal(model, rows, **settings):
    estimate = fit(model, rows, **settings)
    assert estimate.model is None
    assert estimate.covariance is None
    return f'{estimate.status}: {estimate.reason}'


@pytest.mark.parametrize('model', [name for name, kind in MODELS.items() if kind.columns.endswith('2')])
def test_sides_of_unequal_length_are_both_named(model):
    axes = len(MODELS[model].columns.split()) // 2
    with pytest.raises(rp.InputError, match='5 source and 7 target'):
        fit(model, (np.ones((5, axes)), np.ones((7, axes))))


@every_model
def test_up_to_two_matches_give_no_model(model):
    rows = simulated(model, 3, 0).rows
    for count in (0, 1, 2):
        assert refusal(model, rows[:count]).startswith(f'too_few: {count} usable')


@every_model
def test_twenty_random_matches_give_no_model(model):
    assert refusal(model, simulated(model, 20, 1).rows).startswith(('no_consensus', 'degenerate'))


@every_model
def test_one_match_over_and_over_is_degenerate(model):
    assert refusal(model, simulated(model).rows[[0] * 30]).startswith('degenerate')


@pytest.mark.parametrize('model', [name for name in MODELS if name != 'triangulation'])
@pytest.mark.parametrize('noise', [0, 1e-4])
def test_matches_on_one_line_are_degenerate(model, noise):
    first, second = simulated(model, 6, 0).rows[[0, 3]]
    if model == 'levelled':  # Any other line fixes a yaw.
        second = first + np.array([0, 0, 5, 0, 0, 5])
    random = np.random.default_rng(0)
    rows = first + random.random((40, 1)) * (second - first)
    noisy = {'linear': slice(3, 4), 'mesh': slice(6)}.get(model, slice(None))
    rows[:, noisy] += random.normal(0, noise * np.abs(second - first).max(), rows[:, noisy].shape)
    assert refusal(model, rows).startswith('degenerate')


def test_two_walls_and_a_floor_leave_the_corridor_free():
    points = np.random.default_rng(0).uniform((-20, -2, 0), (20, 2, 3), (90, 3))
    points[0::3, 1], points[1::3, 1], points[2::3, 2] = -2, 2, 0
    rows = mesh_scene(0, 90, kinds=(2,), directions=np.eye(3)[[1, 1, 2]], points=points)[0]
    assert refusal('mesh', rows).startswith(
        'degenerate: the measurements leave the pose free to slide along (1,'
    )


@every_model
def test_a_bound_far_below_the_noise_is_blamed(model):
    assert 'noise_bound' in refusal(model, simulated(model, 30).rows, noise_bound=1e-5)


@every_model
def test_nan_and_infinity_are_dropped_and_counted(model):
    rows = simulated(model).rows
    bad = rows[:3].copy()
    bad[0, 0], bad[1, 1], bad[2, 3] = np.nan, np.inf, -np.inf
    estimate = fit(model, np.vstack([bad, rows]))
    np.testing.assert_array_equal(estimate.model, fit(model, rows).model)
    assert estimate.details['dropped'] == 3
    assert not estimate.inliers[:3].any()


@pytest.mark.parametrize(('model', 'zeroed'), [('rigid', 0), ('rigid', 3), ('levelled', 3), ('mesh', 0)])
def test_missing_returns_are_dropped_and_counted_unless_they_are_few(model, zeroed):
    rows, _, true = simulated(model, 40, 0.1)
    missing = simulated(model, 3000, seed=1).rows
    missing[:, zeroed : zeroed + 3] = 0
    estimate = fit(model, np.vstack([rows, missing]))
    np.testing.assert_array_equal(estimate.model, fit(model, rows).model)
    assert estimate.details['dropped'] == 3000
    estimate = fit(model, np.vstack([rows, missing[:30]]))
    assert_separated(estimate, np.append(true, np.zeros(30, bool)))
    assert estimate.details['dropped'] == 0


@pytest.mark.parametrize('model', ['rigid', 'shape', 'essential', 'linear'])
def test_50000_matches_need_no_table_of_pairs(model):
    rows, _, true = simulated(model, 50_000)
    fit(model, rows[:100])
    tracemalloc.start()
    estimate = fit(model, rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_separated(estimate, true)
    assert peak < 1500 * len(rows)


@pytest.mark.parametrize('model', ['rigid', 'homography', 'linear'])
def test_of_very_many_rows_a_sample_is_searched_and_judged_but_all_are_fitted(model, monkeypatch):
    rows, _, true = simulated(model, 3000)
    whole = fit(model, rows)
    for module in (auto, verdict):
        monkeypatch.setattr(module, 'ENOUGH_ROWS', 300)
    estimate = fit(model, rows)
    assert_separated(estimate, true)
    np.testing.assert_allclose(estimate.model, whole.model, rtol=2e-3, atol=2e-4)
    assert 'in a random sample' in refusal(model, rows, noise_bound=1e-4)


@pytest.mark.parametrize('paired', [False, True])
def test_more_matches_than_the_limit_are_refused_before_they_are_copied(paired):
    endless = np.broadcast_to(np.float32(1), (10**11, 3 if paired else 6))
    with pytest.raises(rp.InputError, match='100,000,000,000 matches, and the limit is 2,000,000'):
        rp.fit('rigid', (endless, endless) if paired else endless)


def test_a_users_problem_has_the_same_limit():
    problem = spoiled_line(0, 0.5)[0]
    problem.size = limits.limit_on('matches') + 1
    with pytest.raises(rp.InputError, match='2,000,001 matches'):
        rp.fit(problem)


@pytest.mark.parametrize(
    ('model', 'method', 'polish'),
    [('levelled', 'levelled_bnb', False), ('rigid', 'gtm', False), ('linear', 'tree_search', False),
     ('linear', 'ibco', False), ('linear', 'auto', True)],
)  # fmt: skip
def test_a_search_says_that_it_cannot_take_so_many_rows(model, method, polish):
    with pytest.raises(rp.InputError, match=f'{"polish" if polish else method} takes at most 100,000 rows'):
        fit(model, np.ones((100_001, 6)), method, polish=polish)


@pytest.mark.parametrize('bound', [None, 0.05])
def test_random_bytes_for_matches_are_refused(bound):
    for seed in range(300):
        rows = np.nan_to_num(np.frombuffer(np.random.default_rng(seed).bytes(4800))).reshape(-1, 6)
        assert not fit('levelled', rows, noise_bound=bound).ok


def test_random_bytes_among_matches_are_outliers():
    rows, _, true = simulated('levelled')
    junk = np.nan_to_num(np.frombuffer(np.random.default_rng(14).bytes(960))).reshape(-1, 6)
    assert_separated(fit('levelled', np.vstack([rows, junk])), np.append(true, np.zeros(len(junk), bool)))
