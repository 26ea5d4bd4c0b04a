"""`gtm` through `fit`."""

import numpy as np
import pytest
from town_drive import assert_near

import robust_perception as rp
from robust_perception import progress
from robust_perception.fitting.applicability import methods_for
from robust_perception.simulation.matches import PINHOLE, simulated_matches


def regression(seed, unknowns, count=300, false_share=0.85):
    random = np.random.default_rng(seed)
    design, truth = random.normal(size=(count, unknowns)), random.normal(0, 2, unknowns)
    values = random.normal(design @ truth, 0.01)
    values[: round(false_share * count)] = random.normal(0, 1.5, round(false_share * count))
    return np.column_stack([design, values]), truth


def truncated_loss(rows, model, bound):
    return np.minimum(np.abs(rows[:, :-1] @ model - rows[:, -1]) / bound, 1).sum()


@pytest.mark.parametrize('bound', [None, 0.03, 0.15])
@pytest.mark.parametrize('unknowns', [1, 2, 3])
def test_it_proves_a_regression_with_any_fair_bound_or_none(unknowns, bound):
    rows, truth = regression(unknowns, unknowns)
    found = rp.fit('linear', rows, 'gtm', bound)
    assert found.ok
    assert found.certified
    assert found.model == pytest.approx(truth, abs=0.01)
    losses = [truncated_loss(rows, each, found.noise_bound) for each in (found.model, truth)]
    assert losses[0] <= losses[1] + found.gap


@pytest.mark.parametrize('bound', [1.2, 6.0])
@pytest.mark.parametrize('model', ['planar_motion', 'panorama'])
def test_it_proves_a_camera_motion_among_mostly_false_matches(model, bound):
    rows, truth, true = simulated_matches(model, np.random.default_rng(0), 300, 0.85)
    found = rp.fit(model, rows, 'gtm', bound, intrinsics=PINHOLE.matrix)
    assert found.ok
    assert found.certified
    assert found.inliers[true].mean() > 0.8
    assert found.model == pytest.approx(truth, abs=0.03)


def test_a_rigid_pose_is_found_but_only_bounded():
    rows, truth, _ = simulated_matches('rigid', np.random.default_rng(0), 500, 0.95)
    found = rp.fit('rigid', rows, 'gtm', 0.05)
    assert_near(found.model, truth, 0.03, 0.5)
    assert not found.certified
    assert 0 < found.gap < 500


def test_a_loose_bound_that_favours_a_band_of_false_rows_does_not_hide_the_true_ones():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 400)
    y = np.concatenate([random.normal(3 * x[:50] + 1, 0.01), random.normal(0, 0.7, 350)])
    rows = np.column_stack([x, np.ones(400), y])
    found = rp.fit('linear', rows, 'gtm', 0.4)
    assert found.model == pytest.approx([3, 1], abs=0.02)
    assert found.details['tighter_bound'] < 0.4
    assert not found.certified
    assert found.gap >= truncated_loss(rows, found.model, 0.4) - truncated_loss(rows, np.zeros(2), 0.4) > 0


def test_a_deadline_leaves_a_gap_and_no_certificate():
    found = rp.fit('linear', regression(0, 5, 500, 0.5)[0], 'gtm', 0.03, deadline=1e-6)
    assert found.ok
    assert not found.certified
    assert found.gap > 1


def test_noise_is_refused_though_its_optimum_is_proved():
    found = rp.fit('linear', np.random.default_rng(0).normal(size=(200, 3)), 'gtm', 0.05)
    assert (found.status, found.model, found.certified) == ('no_consensus', None, True)


def test_the_same_input_gives_the_same_answer():
    first, second = (rp.fit('linear', regression(1, 3)[0], 'gtm', 0.03) for _ in range(2))
    assert np.array_equal(first.model, second.model)
    assert first.gap == second.gap


def test_weights_decide_between_two_structures():
    few, many = regression(0, 2, 40, 0)[0], regression(1, 2, 100, 0)[0]
    found = rp.fit('linear', np.vstack([few, many]), 'gtm', 0.03, weights=np.repeat([1, 0.1], [40, 100]))
    assert found.inliers[:40].mean() > 0.9 > 0.2 > found.inliers[40:].mean()


def test_progress_goes_to_a_function_or_to_standard_error_or_nowhere(monkeypatch, capsys):
    rows, heard = regression(1, 3)[0], []
    rp.fit('linear', rows, 'gtm', 0.03, progress=lambda *told: heard.append(told))
    shares = [share for share, _ in heard]
    assert shares == sorted(shares)
    assert 0 <= shares[0] < shares[-1] == 1
    monkeypatch.setattr(progress, '_QUIET_SECONDS', 0)
    rp.fit('linear', rows, 'gtm', 0.03, progress=False)
    assert capsys.readouterr() == ('', '')
    rp.fit('linear', rows, 'gtm', 0.03)
    printed = capsys.readouterr()
    assert not printed.out
    assert 'gtm 100%' in printed.err


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ({'rows': np.random.default_rng(0).normal(size=(30, 7))}, 'up to 5 unknowns, not 6; auto, ibco'),
        ({'known_inliers': [0]}, 'takes no known_inliers'),
        ({'progress': 'yes'}, 'progress must be'),
        ({'initial': [0, 0]}, 'only ibco and tree_search take an initial model'),
    ],
)
def test_what_it_cannot_do_is_named(arguments, message):
    with pytest.raises(rp.InputError, match=message):
        rp.fit('linear', method='gtm', noise_bound=0.1, **{'rows': regression(0, 2)[0]} | arguments)


@pytest.mark.parametrize(
    ('model', 'method', 'takes'),
    [
        ('homography', 'gtm', "'linear', 'planar_motion', 'rigid' and 'panorama'"),
        ('rigid', 'tree_search', "'linear', 'fundamental', 'homography' and 'triangulation'"),
        ('panorama', 'ibco', "'linear', 'fundamental', 'homography' and 'triangulation'"),
    ],
)
def test_a_method_for_other_models_names_them_and_the_methods_for_this_one(model, method, takes):
    rows = simulated_matches(model, np.random.default_rng(0), 20).rows
    with pytest.raises(rp.InputError) as error:
        rp.fit(model, rows, method, intrinsics=PINHOLE.matrix)
    assert takes in str(error.value)
    assert str(error.value).endswith(', '.join(methods_for(model)))
    assert method not in methods_for(model)


@pytest.mark.parametrize('unknowns', [2, 3])
def test_auto_turns_to_the_search_when_a_regressions_bound_is_far_too_large(unknowns):
    rows, truth = regression(0, unknowns, 500, 0.9)
    found = rp.fit('linear', rows, noise_bound=0.15)
    assert found.model == pytest.approx(truth, abs=0.02)
    assert found.details['tighter_bound'] < 0.15
    assert (found.certified, found.gap) == (False, None)
