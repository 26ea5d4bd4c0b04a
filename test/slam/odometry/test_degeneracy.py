"""A corridor, which the scans cannot measure, with good wheels, bad wheels and none."""

import numpy as np
import pytest
from corridor_drive import PERIOD, START, drive, errors_along, odometry, points_at, scan_of, wheels_at

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose

STEADY = np.arange(-10, 20, 0.4)
# It stops in the corridor, and then backs up.
HALTING = np.concatenate([STEADY, np.full(5, STEADY[-1]), STEADY[:-6:-1]])
IN_ROOM = STEADY[:22]


def sigma_along(report):
    return np.sqrt(report.estimate.covariance[0, 0])


def test_without_aids_the_motion_goes_on_and_the_covariance_admits_a_stop():
    reports = drive(HALTING)
    errors, last = errors_along(reports, HALTING), reports[len(STEADY) - 1]
    assert abs(errors[len(STEADY) - 1]) < 1.5
    assert (last.values['free_directions'], last.values['aids']) == (1, 'none')
    assert 'motion model' in last.doubts['pose']
    assert 3 < abs(errors[-1]) < 2 * sigma_along(reports[-1])
    assert np.sqrt(last.estimate.covariance[1, 1]) < 0.2
    assert abs(last.estimate.pose[1, 3]) < 0.05
    assert last.estimate.located.walk[0] > 100 * last.estimate.located.walk[1]


def test_wheels_of_the_wrong_size_are_calibrated_in_the_room_and_carry_the_corridor():
    reports = drive(HALTING, 1.08 * HALTING)
    assert np.abs(errors_along(reports, HALTING)).max() < min(0.15, 3 * sigma_along(reports[-1]))
    assert reports[-1].values['aids'] == 'wheels'


def test_a_slip_is_named_and_leaves_no_trace():
    reports = drive(STEADY, STEADY + np.clip(STEADY + 7, 0, 1.5))
    assert 'set aside' in reports[9].doubts['wheels']
    assert (reports[9].values['aids'], reports[20].values['aids']) == ('none', 'wheels')
    assert np.abs(errors_along(reports, STEADY)).max() < 0.15


@pytest.mark.parametrize(
    'wheels',
    [0 * IN_ROOM, -IN_ROOM, 1000 * IN_ROOM, np.random.default_rng(0).normal(0, 3, len(IN_ROOM))],
    ids=['dead', 'backwards', 'in millimetres', 'random'],
)
def test_bad_wheels_are_set_aside_and_do_no_harm(wheels):
    reports = drive(IN_ROOM, wheels)
    assert np.abs(errors_along(reports, IN_ROOM)).max() < 0.02
    assert np.mean(['set aside' in each.doubts.get('wheels', '') for each in reports[1:]]) > 0.8


def test_the_robots_own_body_does_not_hold_it_back():
    y, z = np.meshgrid(np.linspace(-0.35, 0.35, 20), np.linspace(-0.3, 0.4, 20))
    body = np.column_stack([np.full(y.size, -0.6), y.ravel(), z.ravel()])
    assert np.abs(errors_along(drive(STEADY, STEADY, body=[body]), STEADY)).max() < 0.1


def test_a_person_who_walks_ahead_does_not_overrule_sound_wheels():
    y, z = np.meshgrid(np.linspace(-0.25, 0.25, 12), np.linspace(-0.7, 0.7, 20))
    reports = drive(STEADY, STEADY, body=[np.column_stack([np.full(y.size, 3.0), y.ravel(), z.ravel()])])
    assert np.abs(errors_along(reports, STEADY)).max() < 0.3
    assert any('passer-by' in each.doubts.get('pose', '') for each in reports)


def carried_along(things, wheels=True):
    """`things` gives the points of scan k from those of the building."""
    pipe, reports = odometry(use_odom=wheels), []
    for k, x in enumerate(STEADY):
        if wheels:
            pipe.aids.wheels.add(wheels_at(x, START + k * PERIOD))
        reports.append(pipe.process(scan_of(things(k, points_at(round(x, 3))), START + k * PERIOD)))
    return reports


def wall(x, width, height):
    y, z = np.meshgrid(np.arange(-width / 2, width / 2, 0.04), np.arange(-0.7, height - 0.7, 0.06))
    return np.column_stack([np.full(y.size, x), y.ravel(), z.ravel()])


def test_a_cart_that_fills_the_corridor_and_keeps_pace_does_not_stop_the_robot():
    reports = carried_along(lambda k, points: np.vstack([points, wall(2.5, 2.4, 2)]) if k > 50 else points)
    assert np.abs(errors_along(reports, STEADY)).max() < 0.15
    assert reports[-1].values['aids'] == 'wheels'


def test_without_wheels_a_person_ahead_may_hold_the_pose_but_the_covariance_says_so():
    reports = carried_along(
        lambda k, points: np.vstack([points, wall(2.5, 0.5, 1.7)]) if k > 60 else points, wheels=False
    )
    assert abs(errors_along(reports, STEADY)[-1]) < 3 * sigma_along(reports[-1])
    assert 'may be moving' in reports[-1].doubts['pose']


def test_a_driver_that_repeats_its_last_cloud_is_named_while_the_wheels_move():
    reports = carried_along(lambda k, points: points_at(round(STEADY[8], 3)) if 8 < k < 14 else points)
    assert [each.status for each in reports[8:15]] == ['ok', *['stale'] * 5, 'ok']
    assert reports[14].estimate.pose[0, 3] == pytest.approx(14 * 0.4, abs=0.02)


def test_wheels_that_jump_in_a_corridor_are_not_believed():
    reports = drive(STEADY, STEADY + 5 * (STEADY > 17))
    assert np.abs(errors_along(reports, STEADY)).max() < 0.15
    assert sum('jumped' in each.doubts.get('wheels', '') for each in reports) == 1


def test_the_wheels_carry_it_through_dust_which_does_not_become_the_map():
    pipe, random, reports = odometry(use_odom=True), np.random.default_rng(0), []
    for index, x in enumerate(IN_ROOM):
        pipe.aids.wheels.add(wheels_at(x, START + index * PERIOD))
        points = random.normal(0, 1.5, (6000, 3)) if 6 <= index < 16 else points_at(round(x, 3))
        reports.append(pipe.process(scan_of(points, START + index * PERIOD)))
    assert np.abs(errors_along(reports, IN_ROOM)).max() < 0.1
    assert all('pose' in each.doubts for each in reports[6:16])
    assert reports[-1].doubts == {}


@pytest.mark.parametrize(
    'points',
    [
        np.linspace([5, 1, -1], [5, 1, 80], 5000),
        np.linspace([5, 1, -1], [5, 1, 8], 5000),
        np.random.default_rng(0).uniform(-20, 20, (11_000, 3)),
    ],
    ids=['long line', 'short line', 'noise'],
)
def test_without_wheels_a_cloud_with_no_surfaces_gets_no_pose_and_the_next_scan_does(points):
    pipe, clouds = odometry(), [points_at(round(x, 3)) for x in IN_ROOM[:8]]
    clouds[5] = points
    reports = [pipe.process(scan_of(each, START + k * PERIOD)) for k, each in enumerate(clouds)]
    assert [bool(each.estimate) for each in reports] == [True] * 5 + [False] + [True] * 2


def test_it_starts_in_a_corridor_only_with_wheels():
    places = np.arange(30, 34, 0.4)
    assert {each.status for each in drive(places)} == {'degenerate'}
    assert np.abs(errors_along(drive(places, places), places)).max() < 0.05


def test_wheels_on_tf_aid_too_and_their_transform_is_left_to_them():
    pipe = odometry()
    for index, x in enumerate(HALTING):
        pipe.frames.add('odom', 'lidar', START + index * PERIOD, make_pose(None, [x + 5, 0, 0]))
    reports = drive(HALTING, pipe=pipe)
    assert np.abs(errors_along(reports, HALTING)).max() < 0.1
    assert reports[-1].link is None
    assert 'another node' in reports[-1].warning
    assert reports[-1].estimate.as_odometry(reports[-1].scan).own[0] == pytest.approx(HALTING[-1] + 5)


@pytest.mark.parametrize('seconds', [0, -37, 37, -0.4])
def test_a_clock_that_is_far_off_is_found_from_the_arrivals_and_the_motion(seconds):
    pipe, places = odometry(use_odom=True), np.cumsum(np.arange(12) * 0.05) - 10
    for index, x in enumerate(places):
        now = START + index * PERIOD
        pipe.aids.wheels.add(wheels_at(x, now))
        report = pipe.process(scan_of(points_at(round(x, 3)), now + round(seconds * SECOND), arrival=now))
    assert report.estimate.located.clock_offset == round(-seconds * SECOND)
    assert (report.values['aids'], 'odometry clock' in report.doubts) == ('wheels', bool(seconds))


def test_between_scans_the_wheels_give_the_pose_and_the_twist():
    pipe = odometry(use_odom=True)
    drive(IN_ROOM, IN_ROOM, pipe)
    for step in range(1, 6):
        stamp = START + (len(IN_ROOM) - 1) * PERIOD + step * SECOND // 50
        pipe.aids.wheels.add(wheels_at(IN_ROOM[-1] + step * 0.01, stamp))
        estimate = pipe.extrapolator.at(stamp, of_imu=False)
    assert estimate.pose[0, 3] == pytest.approx(IN_ROOM[-1] + 10.05, abs=0.015)
    np.testing.assert_allclose(estimate.twist[0], [0.5, 0, 0, 0, 0, 0], atol=0.03)
    assert pipe.extrapolator.at(stamp + 5 * SECOND, of_imu=False) is None
