"""Position priors that are wrong in runs."""

from dataclasses import replace

import numpy as np
import pytest
from fix_drives import LEVER, FixDrive

import robust_perception as rp
from robust_perception.geometry.poses import make_pose, pose_error, turn_by
from robust_perception.simulation.graphs import street_drive


@pytest.mark.parametrize('planar', [False, True])
@pytest.mark.parametrize('kind', ['steady', 'walking', 'scattered'])
def test_with_most_fixes_wrong_the_path_is_that_of_the_true_ones(kind, planar):
    drive = FixDrive(1, wrong=0.7, kind=kind, planar=planar)
    estimate, true_alone = drive.solve(), drive.solve(chosen=~drive.wrong)
    assert estimate.details['in_world'].all()
    assert np.count_nonzero(estimate.details['prior_inliers'] == drive.wrong) <= 3
    np.testing.assert_allclose(estimate.model[:, :3, 3], true_alone.model[:, :3, 3], atol=0.3)
    assert drive.error(estimate.model) < 1.0
    assert (estimate.inliers.shape, estimate.model.shape) == ((299,), (300, 4, 4))


@pytest.mark.parametrize('method', ['gnc_mint', 'adapt_mint'])
def test_the_named_methods_judge_them_too(method):
    drive = FixDrive(2, 200, wrong=0.5)
    estimate = drive.solve(method)
    assert not np.any(estimate.details['prior_inliers'] & drive.wrong)
    assert estimate.details['accepted_priors'] > 0.9 * np.count_nonzero(~drive.wrong)
    assert drive.error(estimate.model) < 0.8


@pytest.mark.parametrize('sigma', [0.01, 30.0])
def test_the_noise_is_estimated_whatever_the_receiver_claims(sigma):
    drive = FixDrive(3, wrong=0.3)
    estimate = drive.solve(sigma=sigma)
    np.testing.assert_array_equal(estimate.details['prior_inliers'], ~drive.wrong)
    assert estimate.details['prior_noise']['white'] == pytest.approx(1.0, rel=0.3)


def spoiled(name):
    drive = FixDrive(4, wrong=1.0, kind=name if name in ('walking', 'scattered') else 'steady')
    if name == 'one point':
        drive.points[:] = drive.points[0]
    elif name == 'one noisy point':
        drive.points = np.random.default_rng(0).normal(drive.points[0], 1.0, drive.points.shape)
    elif name == 'half the scale':
        drive.points = FixDrive(4).points / 2
    elif name == 'mirrored':
        drive = FixDrive(4, planar=True)
        drive.points = drive.points[:, [1, 0, 2]]
    return drive


@pytest.mark.parametrize(
    'name', ['steady', 'walking', 'scattered', 'one point', 'one noisy point', 'half the scale', 'mirrored']
)
def test_with_every_fix_wrong_the_path_is_that_with_none(name):
    estimate = (drive := spoiled(name)).solve()
    assert estimate.ok
    assert (estimate.details['accepted_priors'], estimate.details['in_world'].any()) == (0, False)
    assert '; the fixes ' in estimate.reason
    np.testing.assert_array_equal(estimate.model, rp.optimize_graph(drive.chain()).model)


def test_two_halves_that_contradict_each_other_give_no_datum_and_a_short_wrong_run_does_not_prevent_one():
    for start, is_placed in (150, False), (270, True):
        drive = FixDrive(5)
        drive.points[start:] += 20
        details = drive.solve().details
        assert (details['in_world'].all(), details['accepted_priors']) == (is_placed, start * is_placed)


def test_a_receiver_that_freezes_or_leaps_round_the_earth_loses_those_fixes():
    drive = FixDrive(6)
    drive.points[100:140], drive.points[[0, 200]] = drive.points[99], 4e6
    estimate = drive.solve()
    assert not estimate.details['prior_inliers'][[0, 200, *range(104, 140)]].any()
    assert drive.error(estimate.model) < 0.6


def test_errors_that_wander_are_not_averaged_away():
    def shares(**receiver):
        for seed in range(8):
            estimate = (drive := FixDrive(seed, **receiver)).solve(sigma=2.0)
            error, covariance = (estimate.model - drive.truth)[150, :2, 3], estimate.covariance[150, :2, :2]
            yield np.sqrt(np.trace(covariance)), error @ np.linalg.solve(covariance, error)

    white, slow = np.array(list(shares(white=2.0))), np.array(list(shares(white=0.1, wander=2.0)))
    assert np.median(slow[:, 0]) > 2 * np.median(white[:, 0])
    assert np.median(slow[:, 1]) < 4
    assert np.median(white[:, 1]) < 4


def test_the_heading_is_open_until_the_robot_has_gone_far_enough():
    near, far = (FixDrive(7, count).solve() for count in (4, 60))
    assert (near.details['accepted_priors'], near.details['in_world'].any()) == (4, False)
    assert 'the heading is open' in near.reason
    assert far.details['in_world'].all()


def test_odometry_with_a_wrong_scale_and_a_creeping_heading_is_straightened():
    drive = FixDrive(8, 600, wrong=0.2, planar=True, severity=3.0)
    assert drive.error(drive.truth[0] @ drive.odometry) > 100
    assert drive.error(drive.solve().model) < 0.8


def test_the_map_need_not_be_level():
    drive, tilt = FixDrive(9, wrong=0.3), make_pose(turn_by(np.array([1.3, 0.4, 0.0])))
    drive.odometry = np.linalg.inv(tilt) @ drive.odometry @ tilt
    priors = rp.Priors.of_positions(range(300), drive.points, lever=LEVER @ tilt[:3, :3], times=drive.seconds)
    estimate = rp.optimize_graph(replace(drive.chain(), priors=priors))
    assert drive.error(estimate.model) < 0.6
    np.testing.assert_allclose(estimate.model[:, :3, :3], (drive.truth @ tilt)[:, :3, :3], atol=0.03)


@pytest.mark.parametrize('seed', [4, 7, 10])
def test_fixes_without_heights_leave_the_map_its_own(seed):
    drive = FixDrive(seed, wrong=0.3)
    drive.points[:, 2] = np.nan
    estimate = drive.solve()
    assert drive.error(estimate.model) < 0.7
    assert np.ptp(estimate.model[:, 2, 3]) == pytest.approx(np.ptp(drive.odometry[:, 2, 3]), abs=0.3)


def test_true_fixes_straighten_a_slip_of_the_odometry():
    drive = FixDrive(12, planar=True)
    pivot = drive.odometry[150]
    drive.odometry[150:] = (
        pivot @ make_pose(turn_by(np.array([0, 0, 0.6]))) @ np.linalg.inv(pivot) @ drive.odometry[150:]
    )
    estimate = drive.solve()
    assert estimate.details['rejected_priors'] <= 3
    assert drive.error(estimate.model) < 0.6


def test_exact_fixes_are_not_outvoted_by_more_that_admit_to_being_coarse():
    drive = FixDrive(13, 600, white=0.02)
    is_coarse = np.arange(600) >= 200
    drive.points[is_coarse] += (3, 2, 4)
    estimate = drive.solve(sigma=np.where(is_coarse, 3.0, 0.02))
    assert estimate.details['prior_inliers'][:200].all()
    assert drive.error(estimate.model[:200]) < 0.1


def test_a_wrong_run_at_the_end_does_not_cost_the_datum():
    drive = FixDrive(14, 600, white=0.02)
    drive.points[550:] += (4.6, 3.8, 3.0)
    np.testing.assert_array_equal(drive.solve(sigma=0.02).details['prior_inliers'], np.arange(600) < 550)


@pytest.mark.parametrize(('count', 'parts'), [(600, 1), (400, 2)])
def test_fixes_join_two_stretches_of_odometry_only_if_they_outlast_a_wrong_run(count, parts):
    drive = FixDrive(11, count)
    chain, kept = drive.chain(), np.arange(count - 1) != 300
    fields = {
        name: getattr(chain, name)[kept] for name in ('edges', 'measurements', 'information', 'odometry')
    }
    estimate = drive.solve(graph=replace(chain, **fields))
    assert estimate.details['parts'] == parts
    assert drive.error(estimate.model) < 0.6


def test_false_loops_and_false_fixes_are_both_thrown_out():
    random = np.random.default_rng(0)
    graph, truth, false = street_drive(random, 400, planar=False)
    points, wrong = random.normal(truth[:, :3, 3], 0.5), (np.arange(400) // 40) % 3 == 1
    points[wrong] += np.repeat(random.normal(0, 15, (10, 3)), 40, axis=0)[wrong]
    estimate = rp.optimize_graph(replace(graph, priors=rp.Priors.of_positions(range(400), points)))
    assert not np.any(estimate.inliers & false)
    np.testing.assert_array_equal(estimate.details['prior_inliers'], ~wrong)
    np.testing.assert_allclose(estimate.model[:, :3, 3], truth[:, :3, 3], atol=0.5)


def test_a_rough_spell_does_not_widen_the_gate():
    drive = FixDrive(15, white=0.1)
    drive.points[150:160, 2] += [-5, -1, 6, 7, 3, -6, 1, 7, -2, 6]
    accepted = drive.solve().details['prior_inliers']
    assert not accepted[[150, 152, 153, 155, 157, 159]].any()
    assert accepted[:148].all()


def test_coarse_fixes_hardly_bend_the_path_of_fine_odometry():
    drive = FixDrive(5, 60, severity=0.0)
    chain = drive.chain()
    estimate = drive.solve(graph=replace(chain, information=10 * chain.information))
    whole_ways = (np.linalg.solve(each[0], each[-1]) for each in (estimate.model, drive.truth))
    assert pose_error(*whole_ways)[1] < 0.5


@pytest.mark.parametrize('method', ['gnc_mint', 'adapt_mint'])
def test_a_fix_on_another_continent_does_not_break_a_named_method(method):
    drive = FixDrive(0, 150)
    drive.points[70, 0] += 8e6
    estimate = drive.solve(method)
    assert estimate.ok, estimate.reason
    assert max(pose_error(*pair)[1] for pair in zip(estimate.model, drive.truth, strict=True)) < 5
