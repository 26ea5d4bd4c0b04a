"""The filter: odometry carries the pose, look-alikes stay open, and a carried robot is found again."""

from functools import cache

import numpy as np
import pytest
from corridor_drive import PERIOD, START, drive, odometry, points_at, scan_of, wheels_at
from town_drive import VOXEL, assert_near, scan_at, town_map

from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.io.graphs.loop_records import values_of
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import road_pose

WAY = np.arange(-10, 24, 0.4)


def in_map(points, voxel, **settings):
    pipe = odometry(reference='map', voxel=voxel, **settings)
    pipe.set_map(points)
    return pipe


@cache
def corridor_map():
    return np.vstack([points_at(round(x, 3)) + np.array([x, 0, 0]) for x in WAY[::4]])


def test_the_wheels_carry_the_pose_and_the_correction_through_a_corridor():
    pipe = in_map(corridor_map(), 0.2, use_odom=True)
    reports = drive(WAY, 1.05 * (WAY + 30), pipe)
    assert np.abs([each.estimate.pose[0, 3] for each in reports] - WAY).max() < 0.2
    assert (reports[5].reason, reports[5].values['match_age']) == ('tracked', 0)
    assert reports[-1].reason == 'predicted'
    assert reports[-1].values['match_age'] > 5
    assert pipe.correction().pose[0, 3] + 1.05 * (WAY[-1] + 30) == pytest.approx(WAY[-1], abs=0.2)


def test_with_no_scans_the_correction_lasts_until_the_wheels_have_gone_too_far():
    pipe = in_map(corridor_map(), 0.2, use_odom=True)
    drive(WAY[:3], WAY[:3], pipe)
    ticks = iter(range(3))
    for metres, holds in (5, True), (-10, True), (11, False):
        pipe.aids.wheels.add(wheels_at(metres, START + (20 + next(ticks)) * PERIOD))
        assert bool(pipe.correction()) == holds


def test_without_wheels_a_long_corridor_ends_the_pose():
    reports = drive(WAY, pipe=in_map(corridor_map(), 0.2, odom_frame=''))
    assert reports[-1].status == 'degenerate'
    assert any('max_uncertainty' in each.reason for each in reports)
    assert all(each.estimate for each in reports[:30])


@pytest.mark.parametrize('wheels', [True, False])
def test_a_carried_robot_is_never_placed_wrongly_and_is_found_again(wheels):
    pipe, reports, places = in_map(town_map(), VOXEL, use_odom=wheels), [], [*range(6), *range(34, 39)]
    for k, distance in enumerate(places):
        if wheels:
            pipe.aids.wheels.add(wheels_at(0, START + k * PERIOD)._replace(pose=values_of(road_pose(k))))
        reports.append(pipe.process(scan_of(scan_at(distance), START + k * PERIOD)))
    for report, distance in zip(reports, places, strict=True):
        if report.estimate:
            assert_near(report.estimate.pose, road_pose(distance))
    assert all(each.estimate for each in reports[:6] + reports[8:])


@cache
def twin_yards():
    """At y = 0 and y = 30. They differ beyond x = 13."""
    parts = [box((0, 0, -1), (200, 200, 1))]
    for y in (0, 30):
        parts += [
            box((x, y + side, 0), size, x)
            for x, side, size in [
                (-4, 3, (2, 1, 2)),
                (1, -4, (1, 3, 2)),
                (4, 4, (3, 2, 1.5)),
                (-3, -2, (1, 1, 3)),
                (8, -3, (2, 2, 2)),
            ]
        ]
    parts += [box((15, 3, 0), (2, 4, 3), 0.4), box((15, 27, 0), (3, 3, 3), 0.9)]
    return Scene(parts)


def seen(x, y):
    random = np.random.default_rng(round(abs(10 * x + y)))
    return twin_yards().scan(make_pose(None, [x, y, 1]), random, columns=500, reach=9, noise=0.01)


def test_two_rooms_that_look_alike_stay_open_until_the_way_tells_them_apart():
    pipe = in_map(
        np.vstack([seen(x, y) + np.array([x, y, 1]) for x in range(-4, 16, 2) for y in (0, 30)]), 0.15
    )
    way = np.arange(0, 11, 0.5)
    reports = [pipe.process(scan_of(seen(x, 30), START + k * PERIOD)) for k, x in enumerate(way)]
    assert {(each.status, each.values['open_hypotheses']) for each in reports[:6]} == {('ambiguous', 2)}
    placed = [(each, x) for each, x in zip(reports, way, strict=True) if each.estimate]
    assert placed[0][0].reason == 'tracked'
    for report, x in placed:
        assert_near(report.estimate.pose, make_pose(None, [x, 30, 1]), 0.1, 1)


def test_a_look_alike_does_not_draw_the_pose_of_a_robot_that_has_left_the_map():
    pipe = in_map(np.vstack([seen(x, 0) + np.array([x, 0, 1]) for x in range(-4, 6, 2)]), 0.15, use_odom=True)
    for k, y in enumerate(np.arange(0, 32.1, 0.5)):
        pose = make_pose(None, [-1, y, 1])
        pipe.aids.wheels.add(wheels_at(0, START + k * PERIOD)._replace(pose=values_of(pose)))
        report = pipe.process(scan_of(seen(-1, y), START + k * PERIOD))
        if report.estimate:
            assert_near(report.estimate.pose, pose, 0.5, 2)
    assert report.reason == 'predicted'


def test_a_scan_of_another_town_is_refused_and_one_of_this_town_is_not():
    for seed, is_placed in (1, False), (2, False), (0, True):
        report = in_map(town_map(), VOXEL).process(scan_of(scan_at(12, seed), START))
        assert bool(report.estimate) == is_placed


def test_an_initial_pose_with_no_height_works_where_the_ground_is_higher():
    room, random = Scene([box((0, 0, 0), (12, 8, 3))]), np.random.default_rng(0)
    truth, centre = make_pose(yaw_rotation(0.4), np.array([2.0, 1.0, 1.5])), make_pose(None, [0, 0, 1.5])
    hill = make_pose(None, [0, 0, 5.0])
    pipe = in_map(transform(hill @ centre, room.scan(centre, random, beams=64, elevations=(-60, 60))), 0.15)
    assert pipe.process(scan_of(room.scan(truth, random, elevations=(-40, 30)), START)).status == 'ambiguous'
    pipe.set_initial_pose('map', inverse(centre) @ truth @ make_pose(yaw_rotation(0.1), [0.4, 0, 0]))
    assert_near(pipe.redo().estimate.pose, hill @ truth)
