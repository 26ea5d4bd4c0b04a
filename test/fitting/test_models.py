import numpy as np
import pytest
from line_problem import spoiled_line
from match_fits import assert_separated, fit, simulated

import robust_perception as rp
from benchmarks.matches import generate
from benchmarks.real_matches import match_sets
from robust_perception.fitting.applicability import methods_for
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import PINHOLE

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
SAMPLED = [name for name in MODELS if name not in ('rigid', 'levelled')]


@pytest.mark.parametrize('model', SAMPLED)
def test_auto_finds_each_model_with_no_bound(model):
    rows, truth, true = simulated(model, 200, 0.55)
    estimate = fit(model, rows)
    assert_separated(estimate, true)
    if model != 'fundamental':
        truth = truth / truth[2, 2] if model == 'homography' else truth
        assert np.linalg.norm(estimate.model - truth) < 0.02 * np.linalg.norm(truth)


@pytest.mark.parametrize('model', SAMPLED)
@pytest.mark.parametrize('method', methods_for(None))
def test_every_method_runs_on_every_model_from_ransac(model, method):
    rows, _, true = simulated(model, 60)
    assert_separated(fit(model, rows, method, start='ransac'), true)


@pytest.mark.parametrize('model', SAMPLED)
def test_wild_rows_do_not_matter(model):
    rows, _, true = simulated(model)
    spoiled, wrong = rows.copy(), np.flatnonzero(~true)
    spoiled[wrong[:3], :2], spoiled[wrong[3], 0] = 1e12, np.nan
    estimate = fit(model, spoiled)
    assert_separated(estimate, true)
    assert estimate.details['dropped'] == 1


@pytest.mark.parametrize('factor', [0.001, 2.5, 1000])
def test_rigid_finds_a_scale_on_request(factor):
    matches = generate(0, 400, 0.85)
    rows = matches.rows / [factor, factor, factor, 1, 1, 1]
    estimate = rp.fit('rigid', rows, estimate_scale=True)
    assert_separated(estimate, matches.true)
    assert estimate.details['scale'] == pytest.approx(factor, rel=2e-3)
    np.testing.assert_allclose(estimate.model / [factor, factor, factor, 1], matches.pose, atol=0.02)
    assert not rp.fit('rigid', rows).ok


@pytest.mark.parametrize('method', ['auto', 'gnc_tls', 'adapt_mint', 'ransac'])
def test_a_sigma_for_each_row_keeps_the_coarse_rows_and_trusts_the_fine_ones(method):
    matches, random = generate(0, 300, 0.3, 0), np.random.default_rng(0)
    sigma = np.where(np.arange(300) % 2, 0.002, 0.2)
    rows = matches.rows + np.pad(random.normal(size=(300, 3)) * sigma[:, None], ((0, 0), (3, 0)))
    estimate = rp.fit('rigid', rows, method, sigma=sigma)
    assert_separated(estimate, matches.true)
    assert matches.displacement(estimate.model) < 0.002
    assert 3 < estimate.noise_bound < 5
    assert rp.fit('rigid', rows, method, noise_bound=4, sigma=sigma).noise_bound == pytest.approx(4)


def test_a_users_problem_takes_a_sigma_too():
    problem, true = spoiled_line(0, 0.5)
    estimate = rp.fit(problem, sigma=np.full(problem.size, 0.05))
    assert_separated(estimate, true)
    assert 2.5 < estimate.noise_bound < 4.5


def test_a_regression_with_many_unknowns_or_nearby_outliers_is_solved():
    random = np.random.default_rng(0)
    for unknowns, size in ((25, 3), (2, 1000)):
        design, truth = random.normal(size=(400, unknowns)), random.normal(0, size, unknowns)
        true = random.random(400) < 0.6
        errors = np.where(true, random.normal(0, 0.01, 400), random.uniform(-10, 10, 400))
        assert_separated(rp.fit('linear', np.column_stack([design, design @ truth + errors])), true)


def test_an_unknown_that_only_wrong_rows_touch_is_not_estimated():
    rows, _, true = simulated('linear')
    estimate = rp.fit('linear', np.column_stack([~true * np.linspace(1, 2, 100), rows]))
    assert estimate.status == 'degenerate'
    assert '3 of 4' in estimate.reason


def test_two_models_of_equal_support_are_ambiguous():
    for model in ('homography', 'shape', 'triangulation'):
        rows = np.vstack([simulated(model, 60, 0.1, seed).rows for seed in (1, 2)])
        assert fit(model, rows).status == 'ambiguous'


def test_rays_from_one_place_fix_no_point():
    rows = np.tile(simulated('triangulation', 1, 0).rows, (10, 1))
    rows[:, :2] += np.random.default_rng(0).normal(0, 0.5, (10, 2))
    assert 'one place' in fit('triangulation', rows).reason


def test_mesh_rows_may_name_their_kind():
    rows = simulated('mesh').rows
    named = [[*row[:9], ('point', 'line', 'plane')[int(row[9])]] for row in rows]
    np.testing.assert_array_equal(rp.fit('mesh', named).model, rp.fit('mesh', rows).model)


@pytest.mark.parametrize(
    ('model', 'settings', 'message'),
    [
        ('essential', {'intrinsics': None}, 'needs intrinsics'),
        ('essential', {'intrinsics': PINHOLE.matrix.T}, 'must have the rows'),
        ('essential', {'intrinsics': [500, 320, 240]}, '3x3'),
        ('homography', {'certify': True}, 'no certificate'),
        ('linear', {'rows': np.ones((9, 1))}, 'a1 ... an b'),
        ('linear', {'sigma': np.zeros(100)}, 'sigma must be positive'),
        ('linear', {'sigma': np.ones(3)}, r'shape \(100,\)'),
        ('triangulation', {'rows': np.ones((4, 14))}, 'camera of row 0'),
    ],
)
def test_malformed_input_is_named(model, settings, message):
    with pytest.raises(rp.InputError, match=message):
        fit(model, **{'rows': simulated(model).rows} | settings)


def test_real_fpfh_matches_are_solved_or_refused(data):
    results = [(each, rp.fit('rigid', each.rows)) for each in match_sets(data)]
    assert all(each.solved_by(estimate.model) for each, estimate in results if estimate.ok)
    assert sum(estimate.ok for _, estimate in results) >= 7
