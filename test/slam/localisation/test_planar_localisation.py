"""A 2D laser in a map."""

from functools import cache

import numpy as np
import pytest
from loop_drives import planar
from office_drive import ROOM, feed, offices, points_from, ranges_from, wheels_along
from town_drive import assert_near, town_map

from robust_perception.geometry.poses import transform
from robust_perception.simulation.office import LAP, corridor_pose
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings


def seen_from(poses, walls=None):
    return np.vstack([transform(pose, np.pad(points_from(pose, walls), ((0, 0), (0, 1)))) for pose in poses])


def along(start, end, step=0.2):
    return np.array([corridor_pose(each) for each in np.arange(start, end, step)])


@cache
def office_map(end=LAP):
    return seen_from(along(0, end, 0.7))


def in_map(points, use_odom=True, **settings):
    pipe = ScanOdometry(ScanOdometrySettings(reference='map', use_odom=use_odom, odom_frame='', **settings))
    pipe.set_map(points)
    return pipe


def drive(pipe, truth, walls=None, wheels=None, excused=()):
    """Every pose that is given out must be right."""
    wheels = wheels_along(truth) if wheels is None else wheels
    reports = [
        feed(pipe, k, ranges_from(pose, walls), wheels[k] if pipe.settings.use_odom else None)
        for k, pose in enumerate(truth)
    ]
    for index, (report, pose) in enumerate(zip(reports, truth, strict=True)):
        if report.estimate and index not in excused:
            assert_near(report.estimate.pose, pose, 0.15, 1.0)
    return reports


def drive_with_a_carry(pipe, first, second, excused=()):
    """The wheels know nothing of the way between the two stretches."""
    wheels = wheels_along(np.concatenate([first, first[-1] @ np.linalg.inv(second[0]) @ second]))
    return drive(pipe, np.concatenate([first, second]), wheels=wheels, excused=excused)


@pytest.mark.parametrize('use_odom', [True, False])
@pytest.mark.parametrize('start', [2, 17, 30])
def test_it_finds_the_robot_with_no_initial_pose_and_follows_it(start, use_odom):
    reports = drive(in_map(office_map(), use_odom), along(start, start + 8))
    assert {each.reason for each in reports[20:]} == {'tracked'}


def test_other_offices_give_no_pose_although_their_corridor_is_the_same():
    assert not any(each.estimate for each in drive(in_map(office_map()), along(0, 25, 0.4), offices(1)))


def test_odometry_carries_the_pose_beyond_the_map():
    reports = drive(in_map(office_map(10)), along(2, 34, 0.3))
    assert (reports[12].reason, reports[-1].reason) == ('tracked', 'predicted')


@pytest.mark.parametrize(('start', 'unnoticed'), [(15, 0), (24, 8)])
def test_a_robot_that_is_carried_is_found_again(start, unnoticed):
    """The second place is the opposite corridor, whose walls fit the first one's."""
    first, second = along(0, 6), along(start, start + 8)
    excused = range(len(first), len(first) + unnoticed)
    reports = drive_with_a_carry(in_map(office_map()), first, second, excused)
    assert reports[len(first) - 1].estimate
    assert any('carried' in each.reason for each in reports)
    assert reports[-1].reason == 'tracked'


def test_with_a_search_for_every_scan_the_views_from_before_a_carry_do_not_hold_the_pose():
    first, second = along(0, 6, 0.4), along(24, 32, 0.4)
    reports = drive_with_a_carry(in_map(office_map(), always_search=True), first, second)
    assert reports[len(first) - 1].estimate
    assert reports[-1].estimate


def test_identical_rooms_stay_ambiguous_until_an_initial_pose_comes():
    one = seen_from([planar(x, 0, yaw) for x in (-2, 0, 2) for yaw in (0, 3)], ROOM)
    pipe, way = (
        in_map(np.vstack([one, one + np.array([20, 0, 0])])),
        np.array([planar(x) for x in np.arange(-2, 0, 0.2)]),
    )
    assert {each.status for each in drive(pipe, way, ROOM)} == {'ambiguous'}
    pipe.set_initial_pose('map', planar(20.4, -0.5, 0.3))
    assert_near(pipe.redo().estimate.pose, planar(20) @ way[-1])


def test_a_3d_map_is_refused():
    report = feed(in_map(town_map()), 0, ranges_from(corridor_pose(0)))
    assert report.reason == 'the scan is 2D, and the map is 3D'
