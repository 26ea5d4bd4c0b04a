"""A sensor that moves during its sweep, and a robot that is carried."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial import cKDTree
from town_drive import VOXEL, assert_near, scan_at, scan_from, town_map

from benchmarks.scan_confidence import REGION, squared_distance
from benchmarks.sweeps import swept_scan
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    cross_matrix,
    inverse,
    make_pose,
    pose_error,
    transform,
    yaw_rotation,
)
from robust_perception.io.bags.schemas import messages
from robust_perception.io.messages.point_cloud2 import encode_fields
from robust_perception.io.messages.point_times import decode_times
from robust_perception.nodes.ros_messages import ros
from robust_perception.scans.deskewing import deskewed, motion_at, velocity_of
from robust_perception.simulation.town import road_pose, town
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.places.keyframe_selection import KeyframeSelector
from robust_perception.slam.places.settings import PlaceSettings

START, PERIOD, STEP = 1_700_000_000 * SECOND, SECOND // 10, 1.0
# The field, and its values from the seconds since the stamp and the stamp in seconds.
DRIVERS = {
    'Ouster': ('t', lambda seconds, _: (seconds * 1e9).astype('u4')),
    'Velodyne': ('time', lambda seconds, _: seconds.astype('f4')),
    'Hesai': ('timestamp', lambda seconds, stamp: seconds + stamp),
    'Livox': ('timestamp', lambda seconds, stamp: (seconds + stamp) * 1e9),
}


def message_of(points, stamp, **fields):
    return encode_fields(
        dict(zip('xyz', points.T.astype('f4'), strict=True)) | fields, ros.header(stamp, 'lidar')
    )


@cache
def sweep(index):
    """Stamped at its start, where the sensor is at `road_pose(index * STEP)`."""
    random = np.random.default_rng(0)
    start, end = road_pose(index * STEP), road_pose((index + 1) * STEP)
    points, phases = swept_scan(town(random), start, end, random)
    return LidarScan(message_of(points, START + index * PERIOD, t=(phases * PERIOD).astype('u4')))


def test_deskewing_is_the_exponential_of_the_velocity():
    random = np.random.default_rng(0)
    points, seconds, velocity = (
        random.normal(0, 20, (50, 3)),
        random.uniform(-0.1, 0.1, 50),
        [9, 1, -1, 0.2, -0.3, 1],
    )
    generator = make_pose(cross_matrix(velocity[3:]), velocity[:3]) - np.diag([0, 0, 0, 1])
    exact = [transform(expm(generator * each), point) for point, each in zip(points, seconds, strict=True)]
    assert np.allclose(deskewed(points, seconds, velocity), exact, atol=1e-3)
    assert np.allclose(motion_at(np.array(velocity), 0.1), expm(generator * 0.1), atol=1e-3)
    assert np.allclose(velocity_of(motion_at(np.array(velocity), 0.1), 0.1), velocity)


@pytest.mark.parametrize('driver', DRIVERS)
def test_each_drivers_times_become_seconds_from_the_stamp(driver):
    (name, encoded), seconds, points = DRIVERS[driver], np.linspace(0, 0.1, 500), np.ones((500, 3))
    values = encoded(seconds, START / SECOND)
    points[7], values[7] = 0, 0
    times = decode_times(message_of(points, START, **{name: values}), points)
    assert np.allclose(np.delete(times, 7), np.delete(seconds, 7), atol=1e-6)
    assert 0 <= times[7] <= 0.1


def test_times_on_the_sensors_own_clock_put_the_stamp_in_the_middle():
    points, seconds = np.ones((500, 3)), np.linspace(-0.05, 0.05, 500)
    assert np.allclose(decode_times(message_of(points, START, timestamp=4321 + seconds), points), seconds)


@pytest.mark.parametrize(
    'values', [np.zeros(9), np.full(9, np.nan), np.linspace(0, 1, 9), np.linspace(0, 1e300, 9)]
)
def test_a_field_that_is_no_sweep_is_ignored(values):
    points = np.ones((9, 3))
    assert decode_times(message_of(points, START, time=values), points) is None


def test_odometry_that_starts_at_speed_gives_the_pose_at_each_stamp():
    errors = {}
    for deskew in (True, False):
        pipe = ScanOdometry(ScanOdometrySettings(voxel=VOXEL, deskew=deskew))
        reports = [pipe.process(sweep(index)) for index in range(12)]
        truths = [inverse(road_pose(0)) @ road_pose(index * STEP) for index in range(12)]
        assert reports[-1].values['deskewed'] == deskew
        errors[deskew] = pose_error(reports[-1].estimate.pose, truths[-1])[0]
    assert errors[True] < min(0.1, errors[False] / 2)


def test_localisation_at_speed_stays_inside_its_covariance():
    pipe = ScanOdometry(ScanOdometrySettings(voxel=VOXEL, reference='map', odom_frame=''))
    pipe.set_map(town_map())
    # No velocity straightens the first sweep, so its fit is weak and waits for the second.
    assert pipe.process(sweep(0)).values['open_hypotheses'] == 1
    for index in range(1, 8):
        estimate = pipe.process(sweep(index)).estimate
        assert squared_distance(estimate.pose, estimate.covariance, road_pose(index * STEP)) < REGION
    assert_near(estimate.pose, road_pose(index * STEP))
    assert np.median(cKDTree(town_map()).query(estimate.aligned_points())[0]) < VOXEL


def test_place_matching_deskews_a_scan_by_the_odometry():
    gaps = {}
    for deskew in (True, False):
        selector = KeyframeSelector(PlaceSettings(voxel=VOXEL, deskew=deskew), pytest.fail)
        for index in range(3):
            pose = road_pose(index * STEP)
            message = messages.odometry(START + index * PERIOD, 'odom', 'lidar', pose, np.zeros((6, 6)))
            selector.add_odometry(OdometryPose.of(message))
        [query] = selector.add_scan(sweep(2))
        walls = transform(pose @ query.base_from_points, query.points)
        gaps[deskew] = np.mean(cKDTree(town_map()).query(walls[walls[:, 2] > 1])[0])
    assert len(query.points) == len(sweep(2).points)
    assert gaps[True] < gaps[False] / 2


def test_a_robot_carried_about_a_map_is_found_again_or_lost_but_never_misplaced():
    pipe = ScanOdometry(ScanOdometrySettings(voxel=VOXEL, reference='map', odom_frame=''))
    pipe.set_map(town_map())
    for index, distance in enumerate([2, 3, 30, 31, 12, 13, 130, 131, 20, 21]):
        pose = road_pose(distance) @ make_pose(yaw_rotation(1.3 * (index // 2)))
        report = pipe.process(LidarScan(message_of(scan_from(pose), START + index * PERIOD)))
        assert report.estimate or distance > 100 or index % 2 == 0  # A jump waits for its second scan.
        if report.estimate:
            assert_near(report.estimate.pose, pose)


def test_odometry_carried_out_of_sight_publishes_nothing_until_it_is_back():
    pipe = ScanOdometry(ScanOdometrySettings(voxel=VOXEL))
    reports = [
        pipe.process(LidarScan(message_of(scan_at(distance), START + index * PERIOD)))
        for index, distance in enumerate([0, 1, 110, 111, 112, 3])
    ]
    assert [report.estimate is not None for report in reports] == [True, True, False, False, False, True]
    assert '~/reset' in reports[4].reason
    assert_near(reports[-1].estimate.pose, inverse(road_pose(0)) @ road_pose(3))
