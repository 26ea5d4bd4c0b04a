"""Rows that hold more than one model: the largest group wins, however tight the others are."""

import numpy as np
import pytest
from match_fits import fit, simulated

import robust_perception as rp
from benchmarks.hunt.matches import trial
from benchmarks.matches import generate
from benchmarks.two_view_scenes import CAMERA, views
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import RECIPES, simulated_matches

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')


def with_exact_rows(model, exact, noisy):
    """The exact ones stand still, or read 0."""
    rows, measured = simulated(model, exact + noisy, 0).rows, RECIPES[model][1]
    rows[:exact, measured] = 0 if model == 'linear' else rows[:exact, : measured.start]
    return rows, np.arange(len(rows)) >= exact


def two_bodies(model, larger, smaller, sigmas):
    rows, (_, measured, noise) = simulated(model, larger + smaller, 0).rows, RECIPES[model]
    rows[larger:, measured.start] += sigmas * noise
    return rows, np.arange(len(rows)) < larger


def assert_holds(estimate, group):
    assert estimate.ok, estimate.reason
    assert estimate.inliers[group].mean() > 0.95
    assert estimate.inliers[~group].mean() < 0.15


@pytest.mark.parametrize('model', ['rigid', 'levelled', 'homography', 'essential', 'linear'])
def test_a_noisy_majority_beats_an_exact_minority(model):
    rows, noisy = with_exact_rows(model, 60, 140)
    assert_holds(fit(model, rows), noisy)


@pytest.mark.parametrize('model', ['rigid', 'homography', 'linear'])
def test_an_exact_majority_beats_a_noisy_minority(model):
    rows, noisy = with_exact_rows(model, 140, 60)
    assert_holds(fit(model, rows), ~noisy)


@pytest.mark.parametrize('model', ['rigid', 'homography'])
def test_a_near_draw_is_ambiguous(model):
    assert fit(model, with_exact_rows(model, 90, 110)[0]).status == 'ambiguous'


@pytest.mark.parametrize('seed', range(6))
def test_a_second_exact_group_does_not_hide_the_majority(seed):
    rows, noisy = with_exact_rows('rigid', 50, 100)
    other = simulated_matches('rigid', np.random.default_rng([seed, 1]), 25, 0, 0).rows
    assert_holds(fit('rigid', np.vstack([rows, other])), np.append(noisy, np.zeros(25, bool)))


def test_a_named_method_that_finds_the_minority_is_refused():
    estimate = fit('linear', with_exact_rows('linear', 60, 140)[0], 'ransac')
    assert estimate.status == 'ambiguous'
    assert 'others agree on a different model' in estimate.reason


@pytest.mark.parametrize('bound', [None, 1.5])
@pytest.mark.parametrize('seed', range(4))
def test_a_watermark_neither_rivals_nor_bends_a_cameras_motion(seed, bound):
    scene, random = views(seed, 260, 0.25), np.random.default_rng(seed)
    still = np.tile(random.uniform((450, 420), (630, 470), (160, 2)), 2) + random.normal(0, 0.03, (160, 4))
    estimate = rp.fit('essential', np.vstack([scene.rows, still]), noise_bound=bound, intrinsics=CAMERA)
    assert estimate.ok, estimate.reason
    assert scene.is_pose(estimate.model)


@pytest.mark.parametrize('method', ['auto', 'gnc_mint', 'adapt_mint', 'ransac'])
@pytest.mark.parametrize('model', ['rigid', 'shape', 'homography', 'triangulation'])
def test_two_bodies_near_each_other_are_not_averaged(model, method):
    rows, larger = two_bodies(model, 130, 70, 12)
    assert_holds(fit(model, rows, method), larger)


@pytest.mark.parametrize('model', ['rigid', 'levelled', 'linear'])
@pytest.mark.parametrize('known', [0, 199])
def test_a_known_inlier_decides_between_two_groups(model, known):
    rows, noisy = with_exact_rows(model, 90, 110)
    assert_holds(fit(model, rows, known_inliers=[known]), noisy == noisy[known])


def test_a_known_inlier_on_a_wall_does_not_decide_between_its_two_poses():
    scenes = [views(seed, 150, on_plane=1) for seed in range(12)]
    estimates = [
        rp.fit('essential', s.rows, intrinsics=CAMERA, known_inliers=s.true & (s.true.cumsum() == 1))
        for s in scenes
    ]
    assert {'ok', 'ambiguous'} <= {each.status for each in estimates}
    assert all(scene.is_pose(each.model) for scene, each in zip(scenes, estimates, strict=True) if each.ok)


@pytest.mark.parametrize('seed', range(3))
def test_the_largest_of_four_bodies_is_found(seed):
    rows, _, true = simulated('rigid', 410, 0, seed)
    for body, axis in enumerate(np.eye(3)):
        rows[200 + 70 * body : 270 + 70 * body, 3:] += 0.4 * axis
    assert_holds(fit('rigid', rows), true & (np.arange(410) < 200))


def test_a_given_bound_that_holds_two_bodies_gets_a_covariance_that_covers_the_larger():
    rows, truth = two_bodies('rigid', 130, 70, 12)[0], simulated('rigid', 200, 0).model
    estimate = fit('rigid', rows, noise_bound=0.3)
    assert estimate.inliers.all()
    error = abs(estimate.model[0, 3] - truth[0, 3])
    assert 0.03 < error < 2 * estimate.covariance[0, 0] ** 0.5


@pytest.mark.parametrize('seed', range(4))
def test_noise_that_is_long_or_heavy_tailed_is_not_two_bodies(seed):
    random, points = np.random.default_rng(seed), np.random.default_rng(9).uniform(-5, 5, (400, 3))
    for errors in random.normal(0, (0.002, 0.002, 0.03), (400, 3)), 0.01 * random.standard_t(4, (400, 3)):
        estimate = rp.fit('rigid', (points, points + 1 + errors))
        assert estimate.inliers.mean() > 0.9
        assert estimate.covariance[2, 2] ** 0.5 < 0.004


def test_the_answer_names_its_algorithm():
    rows = simulated('homography').rows
    assert fit('homography', rows).details['solved_by'] == 'ransac'
    assert fit('homography', rows, 'adapt_mint').details['solved_by'] == 'adapt_mint'
    assert fit('rigid', simulated('rigid').rows).details['solved_by'] == 'consistent_set'


def test_the_levelled_search_finds_what_the_quick_proposer_misses():
    matches = generate(1, 5000, 0.9985, model='levelled')
    estimate = rp.fit('levelled', matches.rows, noise_bound=0.1, deadline=60)
    assert estimate.details['solved_by'] == 'levelled_bnb'
    assert matches.displacement(estimate.model) < 0.3


def hunted(seed, number):
    """The numbers stand for their scenes only among these models."""
    return trial(np.random.default_rng([seed, number]), models=[m for m in MODELS if m != 'absolute_pose'])


@pytest.mark.parametrize('number', [1677, 2164, 2665, 2809])
def test_a_few_wrong_matches_do_not_hold_an_epipole_in_place(number):
    assert hunted(200, number).verdict == 'right'


@pytest.mark.parametrize(
    ('seed', 'number'),
    [(200, 4594), (1, 3381), (200, 413), (200, 4734)],
    ids=['shifted', 'in one part of the image', 'beside chance inliers', 'standing still'],
)
def test_a_second_body_is_left_out(seed, number):
    assert hunted(seed, number).verdict == 'right'


@pytest.mark.parametrize(('seed', 'number'), [(4, 2271), (4, 4055), (3, 3826), (1, 4), (1, 838), (3, 4465)])
def test_a_second_body_does_not_win_with_the_rows_that_it_shares_with_the_scene(seed, number):
    assert ': ambiguous,' in hunted(seed, number).note


@pytest.mark.parametrize(('seed', 'number'), [(3, 523), (3, 194), (200, 2664)])
def test_nearly_as_many_still_matches_as_moving_ones_give_no_wrong_motion(seed, number):
    assert hunted(seed, number).verdict in ('right', 'refused')


def test_a_majority_whose_noise_looks_like_two_groups_keeps_its_votes():
    assert hunted(300, 4721).verdict in ('right', 'refused')
    assert ': ambiguous,' in hunted(300, 3967).note


def test_a_rival_that_the_second_search_misses_is_not_overruled():
    assert hunted(300, 698).verdict in ('right', 'refused')


def test_a_short_hunt_finds_no_wrong_answer_and_most_right_ones():
    verdicts = [trial(np.random.default_rng([0, number])).verdict for number in range(150)]
    assert verdicts.count('wrong') == 0
    assert verdicts.count('right') >= 120
