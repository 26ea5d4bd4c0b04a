from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu
from town_drive import MOUNT, VOXEL, assert_near, moved, scan_at, scan_from, town_map

from robust_perception import InputError, read_cloud
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, yaw_rotation
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.ros_messages import ros
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import road_pose
from robust_perception.slam.measurements import ImuReading, LidarScan
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings

SPIN = make_pose(yaw_rotation(2.0))


def orientation(pose):
    return ros.stamped_pose(0, '', pose, np.eye(6)).pose.pose.orientation


def pipeline(**settings):
    return ScanOdometry(ScanOdometrySettings(**{'voxel': VOXEL, 'transform_timeout': 0, **settings}))


def feed(pipe, points, seconds, frame='lidar'):
    return pipe.process(LidarScan(encode_points(points, ros.header(round(seconds * SECOND), frame))))


def change(pipe, **settings):
    pipe.configure(replace(pipe.settings, **settings))
    return pipe.redo()


@pytest.fixture
def localiser():
    pipe = pipeline(reference='map', base_frame='base')
    pipe.set_map(town_map())
    pipe.frames.add('base', 'lidar', 0, MOUNT, static=True)
    return pipe


def test_a_refusal_in_a_map_names_the_limit_and_keeps_the_figures(localiser):
    placed = feed(localiser, scan_at(0), 1)
    refused = change(localiser, min_overlap=1.0)
    assert (refused.estimate, refused.values['voxel']) == (None, VOXEL)
    assert refused.values['overlap'] == pytest.approx(placed.values['overlap'])
    assert 'min_overlap' in refused.reason


def test_a_first_scan_that_is_refused_says_which_voxel_and_ranges_it_had():
    floor = np.random.default_rng(0).uniform((-9, -9, -1), (9, 9, -1), (9000, 3))
    refused = feed(pipeline(voxel=0), floor, 1)
    assert f'voxel of {refused.values["voxel"]:.3g} ' in refused.reason
    assert '0 usable points within min_range,' in feed(pipeline(min_range=99), floor, 1).reason


@pytest.mark.parametrize('voxel', [VOXEL, 0])
def test_odometry_starts_at_the_origin_then_tracks_across_keyframes(voxel):
    pipe, keyframes, variances = pipeline(voxel=voxel), set(), []
    for distance in range(16):
        report = feed(pipe, scan_at(distance), 1 + distance / 10)
        assert report.values['solved_by'] == ('tracked' if distance else 'origin')
        assert_near(report.estimate.pose, moved(0, distance))
        keyframes.add(pipe.reference)
        variances.append(np.trace(report.estimate.covariance))
    assert report.link[:2] == ('odom', 'lidar')
    assert 2 < len(keyframes) < 10
    assert variances[0] == 0 < variances[1] < variances[-1]


def test_a_still_robot_keeps_its_keyframe():
    pipe = pipeline()
    feed(pipe, scan_at(0), 1)
    keyframe = pipe.reference
    assert_near(feed(pipe, scan_at(0), 2).estimate.pose, np.eye(4), 1e-3, 1e-2)
    assert pipe.reference is keyframe


def test_real_consecutive_scans_follow_the_published_path(data):
    pipe = pipeline()
    reports = [feed(pipe, read_cloud(data / f'scans/nclt/s{i:03}.pcd'), 1 + i) for i in range(26)]
    row = np.loadtxt(data / 'scans/nclt/poses.csv', delimiter=',', skiprows=1, usecols=range(1, 13))[25]
    assert_near(reports[-1].estimate.pose, np.vstack([row.reshape(3, 4), [0, 0, 0, 1]]), 0.5, 1.0)
    assert sum(report.values['solved_by'] == 'tracked' for report in reports) >= 22


def test_the_twist_is_the_velocity_of_the_base_in_its_own_frame():
    pipe = pipeline(base_frame='base')
    pipe.frames.add('base', 'lidar', 0, MOUNT, static=True)
    step = make_pose(yaw_rotation(0.05), np.array([0.5 * np.cos(0.025), 0.5 * np.sin(0.025), 0.0]))
    first = feed(pipe, scan_from(road_pose(0) @ MOUNT), 1.0)
    second = feed(pipe, scan_from(road_pose(0) @ step @ MOUNT), 1.5)
    assert_near(first.estimate.pose, np.eye(4), 1e-9, 1e-3)
    assert_near(second.estimate.pose, step)
    assert first.estimate.twist[1][0, 0] > 1e3
    np.testing.assert_allclose(second.estimate.twist[0], [1, 0, 0, 0, 0, 0.1], atol=0.02)


def test_it_searches_when_tracking_fails_and_shows_the_matches():
    pipe = pipeline()
    feed(pipe, scan_at(0), 1)
    report = feed(pipe, scan_from(road_pose(6) @ SPIN), 2)
    assert report.values['solved_by'] == 'searched'
    assert_near(report.estimate.pose, moved(0, 6) @ SPIN)
    lengths = np.linalg.norm(np.diff(report.estimate.match_ends(), axis=1), axis=2)
    assert len(lengths) == report.values['true_matches'] > 10
    assert lengths.max() <= report.values['noise_bound'] + 1e-6
    assert np.median(cKDTree(scan_at(0)).query(report.estimate.aligned_points())[0]) < 2 * VOXEL


def test_always_search_never_tracks():
    pipe = pipeline(always_search=True)
    feed(pipe, scan_at(0), 1)
    assert feed(pipe, scan_at(0.5), 2).values['solved_by'] == 'searched'


def test_a_scan_from_elsewhere_is_refused_and_the_track_survives():
    pipe = pipeline()
    feed(pipe, scan_at(0), 1)
    lost = feed(pipe, scan_at(0, seed=1), 2)
    assert (lost.estimate, lost.link, lost.values['lost_scans']) == (None, None, 1)
    assert_near(feed(pipe, scan_at(1), 3).estimate.pose, moved(0, 1))


def test_a_restart_after_a_loss_admits_that_the_pose_is_unknown():
    pipe = pipeline(restart_after=2)
    feed(pipe, scan_at(0), 1)
    assert feed(pipe, scan_at(0, seed=1), 2).status != 'restarted'
    assert feed(pipe, scan_at(0, seed=1), 3).status == 'restarted'
    estimate = feed(pipe, scan_at(1, seed=1), 4).estimate
    assert_near(estimate.pose, moved(0, 1))
    assert np.diag(estimate.covariance).min() > 1e3


def test_a_corridor_or_an_empty_cloud_never_becomes_the_keyframe():
    corridor = Scene([box((0, 0, 0), (400, 4, 3))]).scan(make_pose(None, [0, 0, 1]), np.random.default_rng(0))
    pipe = pipeline()
    assert feed(pipe, corridor, 1).status == 'degenerate'
    blank = feed(pipe, np.vstack([np.zeros((900, 3)), np.full((100, 3), np.nan)]), 2)
    assert (blank.status, blank.values['dropped_points']) == ('too_few', 1000)
    assert feed(pipe, scan_at(0), 3).values['solved_by'] == 'origin'


@pytest.mark.parametrize(
    ('name', 'renewed'), [('reference_distance', True), ('keyframe_distance', True), ('max_range', False)]
)
def test_the_distance_between_keyframes_is_set_under_either_name(name, renewed):
    pipe = pipeline(**{name: 0.1 if renewed else 100})
    feed(pipe, scan_at(0), 1)
    first = pipe.reference
    feed(pipe, scan_at(1), 2)
    assert (pipe.reference is not first) == renewed


def test_a_changed_setting_re_solves_against_the_keyframe_before_the_scan():
    pipe = pipeline(reference_distance=0.1)
    feed(pipe, scan_at(0), 1)
    feed(pipe, scan_at(1), 2)
    coarser = change(pipe, voxel=0.5)
    assert (coarser.scan.stamp, coarser.values['voxel'], coarser.values['solved_by']) == (
        2 * SECOND,
        0.5,
        'tracked',
    )
    assert_near(coarser.estimate.pose, moved(0, 1))
    values = change(pipe, method='gnc_mint').values
    assert (values['solved_by'], values['searched_by']) == ('searched', 'gnc_mint')
    assert 'noise bound' in change(pipe, noise_bound=1e-5).reason
    assert_near(feed(pipe, scan_at(2), 3).estimate.pose, moved(0, 2))


@pytest.mark.parametrize('stamps', [(10, 11, 12), (10, 10.1, 10.2)])
def test_a_looping_bag_starts_afresh(stamps):
    pipe = pipeline()
    runs = [[feed(pipe, scan_at(i), stamp).estimate.pose for i, stamp in enumerate(stamps)] for _ in range(2)]
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize(
    ('seed', 'said', 'truth'), [(0, 'has stepped', moved(0, 3)), (1, 'afresh', np.eye(4))]
)
def test_when_the_stamps_go_back_odometry_goes_on_only_if_the_scans_do(seed, said, truth):
    pipe = pipeline()
    feed(pipe, scan_at(0), 100)
    feed(pipe, scan_at(1), 100.1)
    assert feed(pipe, scan_at(2, seed), 63.2).status == 'out_of_order'
    report = feed(pipe, scan_at(3, seed), 63.3)
    assert said in report.went_back
    assert_near(report.estimate.pose, truth)
    assert_near(feed(pipe, scan_at(4, seed), 63.4).estimate.pose, truth @ moved(3, 4))


def test_a_late_scan_is_skipped_without_losing_the_track():
    pipe = pipeline()
    feed(pipe, scan_at(0), 10)
    feed(pipe, scan_at(1), 10.2)
    assert feed(pipe, scan_at(0.5), 10.1).status == 'out_of_order'
    assert_near(feed(pipe, scan_at(1.5), 10.3).estimate.pose, moved(0, 1.5))


def test_a_cloud_with_no_frame_is_bad_input():
    assert 'frame_id is empty' in feed(pipeline(), scan_at(0), 1, frame='').reason


@pytest.mark.parametrize(('frame', 'cause'), [('lidar', "already has the parent 'base'"), ('odom', 'itself')])
def test_a_transform_that_would_break_the_tree_is_withheld(frame, cause):
    pipe = pipeline()
    pipe.frames.add('base', 'lidar', 0, MOUNT, static=True)
    report = feed(pipe, scan_at(0), 1, frame)
    assert (report.status, report.link) == ('ok', None)
    assert cause in report.warning


def test_localisation_corrects_the_odometry_and_predicts_from_it(localiser):
    map_from_odom = make_pose(yaw_rotation(1.0), np.array([5.0, -3.0, 0.0]))
    for second, distance, how in ((1, 7, 'searched'), (2, 22, 'tracked')):
        localiser.frames.add('odom', 'base', second * SECOND, inverse(map_from_odom) @ road_pose(distance))
        report = feed(localiser, scan_from(road_pose(distance) @ MOUNT), second)
        assert (report.values['solved_by'], report.values['gravity']) == (how, 'tf')
        assert report.link[:2] == ('map', 'odom')
        assert_near(report.estimate.pose, road_pose(distance))
        assert_near(report.link.pose, map_from_odom)


def test_without_odometry_the_pose_is_given_and_tf_only_if_it_may_skip_odom(localiser):
    report = feed(localiser, scan_from(road_pose(7) @ MOUNT), 1)
    assert (report.status, report.link) == ('ok', None)
    assert "does not connect 'odom' and 'base'" in report.warning
    assert change(localiser, odom_frame='').link[:2] == ('map', 'base')


def test_an_imu_levels_a_sensor_mounted_on_its_side(localiser):
    sensor = road_pose(7) @ make_pose(Rotation.from_euler('x', 1.4).as_matrix())
    points = scan_at(7) @ (inverse(road_pose(7)) @ sensor)[:3, :3]
    localiser.aids.add_imu(
        ImuReading.of(Imu(header=ros.header(SECOND, 'lidar'), orientation=orientation(sensor)))
    )
    report = feed(localiser, points, 1)
    assert (report.values['gravity'], report.values['levelled']) == ('imu', True)
    assert_near(report.estimate.pose, sensor @ inverse(MOUNT))


def test_an_initial_pose_settles_a_symmetric_room():
    room, random = Scene([box((0, 0, 0), (12, 8, 3))]), np.random.default_rng(0)
    truth, centre = make_pose(yaw_rotation(0.4), np.array([2.0, 1.0, 0.0])), make_pose(None, [0, 0, 1.5])
    pipe = pipeline(reference='map', voxel=0.15)
    pipe.set_map(room.scan(centre, random, beams=64, elevations=(-60, 60)))
    assert feed(pipe, room.scan(centre @ truth, random), 1).status == 'ambiguous'

    hint = truth @ make_pose(yaw_rotation(0.05), [0.3, 0, 0])
    with pytest.raises(InputError, match="'elsewhere', not in 'map'"):
        pipe.set_initial_pose('elsewhere', hint)
    pipe.set_initial_pose('map', hint)
    assert_near(pipe.redo().estimate.pose, truth)


def test_localisation_waits_for_a_map_and_ignores_its_repeats():
    pipe = pipeline(reference='map')
    assert feed(pipe, scan_at(7), 1).status == 'no_map'
    assert pipe.set_map(town_map(), 'site')
    assert pipe.redo().estimate.world_frame == 'site'
    assert not pipe.set_map(town_map().copy(), 'site')
