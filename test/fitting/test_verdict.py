import numpy as np
import pytest

import robust_perception as rp
from benchmarks.matches import SCENES, generate
from robust_perception.fitting.applicability import methods_for
from robust_perception.geometry.poses import transform

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')


def refusal(*arguments, **settings):
    estimate = rp.fit(*arguments, **settings)
    assert estimate.model is None
    assert estimate.covariance is None
    return f'{estimate.status}: {estimate.reason}'


def squeezed(seed, count, outliers, shape, noise):
    """Matches whose true source points are scaled by `shape` along each axis."""
    rows, pose, true = generate(seed, count, outliers)
    rows[true, :3] *= shape
    errors = np.random.default_rng(seed).normal(0, noise, (true.sum(), 3))
    rows[true, 3:] = transform(pose, rows[true, :3]) + errors
    return rows


@pytest.mark.parametrize('method', methods_for('levelled'))
@pytest.mark.parametrize('scene', SCENES)
@pytest.mark.parametrize('count', [4, 20, 150])
def test_random_matches_give_no_pose(method, scene, count):
    rows = generate(count, count, 1, scene=scene).rows
    assert refusal('levelled', rows, method, deadline=0.3).startswith('no_consensus')


@pytest.mark.parametrize(('outliers', 'width'), [(0, 0), (0.5, 0), (0.5, 0.003)])
def test_matches_on_a_line_are_degenerate(outliers, width):
    reason = refusal('rigid', squeezed(0, 200, outliers, [1, width, width], 0.02))
    assert reason.startswith('degenerate')
    assert 'one line' in reason


def test_a_chance_inlier_does_not_fix_the_turn_about_a_line():
    for seed in range(10):
        rows = squeezed(seed, 400, 0.8, [1, 0, 0], 0.02)
        assert refusal('rigid', rows, noise_bound=0.5).startswith('degenerate')


def test_a_loose_rotation_is_degenerate():
    rows = squeezed(0, 6, 0, [1, 0.05, 0.05], 0.1)
    assert 'fix the rotation only to' in refusal('rigid', rows, noise_bound=0.3)


@pytest.mark.parametrize('model', ['rigid', 'levelled'])
@pytest.mark.parametrize('jitter', [0, 0.02])
def test_clumps_of_wrong_matches_are_no_evidence(model, jitter):
    random = np.random.default_rng(0)
    for seed in range(10):
        rows = generate(seed, 30, 1).rows.repeat(7, axis=0) + random.normal(0, jitter, (210, 6))
        assert not rp.fit(model, rows).ok


def test_a_few_landmarks_measured_many_times_give_a_pose():
    matches = generate(0, 4, 0, noise=0)
    rows = matches.rows.repeat(25, axis=0) + np.random.default_rng(0).normal(0, 0.005, (100, 6))
    assert matches.displacement(rp.fit('rigid', rows).model) < 0.01


@pytest.mark.parametrize('method', methods_for('levelled'))
def test_two_motions_are_ambiguous_unless_one_dominates(method):
    first, second = (generate(seed, 100, 0.2, model='levelled') for seed in (0, 1))
    assert refusal('levelled', np.vstack([first.rows, second.rows]), method, 0.1).startswith('ambiguous')
    estimate = rp.fit('levelled', np.vstack([first.rows, second.rows[:40]]), method, 0.1)
    assert first.displacement(estimate.model) < 0.05


@pytest.mark.parametrize('method', methods_for('levelled'))
@pytest.mark.parametrize('bound', [1e-200, 0.002, 0.008, 1000, 1e200])
def test_a_bound_far_from_the_noise_is_blamed(method, bound):
    assert 'noise_bound' in refusal('levelled', generate(0, 200, model='levelled').rows, method, bound)


@pytest.mark.parametrize('outliers', [0, 0.6])
@pytest.mark.parametrize(('factors', 'cause'), [([-1, 1, 1], 'mirrored'), ([1.3, 1.3, 1.3], 'scaled')])
def test_mirrored_or_scaled_matches_are_the_wrong_model(outliers, factors, cause):
    reason = refusal('rigid', generate(0, 200, outliers).rows * [*factors, 1, 1, 1])
    assert reason.startswith('wrong_model')
    assert cause in reason


@pytest.mark.parametrize(('degrees', 'status'), [(1, 'ok'), (15, 'wrong_model')])
def test_levelled_bears_a_small_tilt_only(degrees, status):
    rows = generate(0, 200, model='levelled').rows
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rows[:, 1:3] = rows[:, 1:3] @ [[cos, -sin], [sin, cos]]
    assert rp.fit('levelled', rows).status == status


def test_a_plane_is_not_taken_for_its_mirror_image():
    for seed in range(10):
        assert rp.fit('rigid', squeezed(seed, 12, 0, [1, 1, 0], 0.02)).ok
