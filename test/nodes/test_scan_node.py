"""The node's executable in another process, over real DDS."""

import csv
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from lifecycle_msgs.srv import GetState
from nav_msgs.msg import Odometry
from node_rigs import arguments_of, go, publisher_to, says
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from town_drive import MOUNT, VOXEL, assert_near, moved, scan_at, scan_from, town_map
from visualization_msgs.msg import MarkerArray

from robust_perception import read_cloud
from robust_perception.demo.clients.node import private_ros
from robust_perception.demo.clients.sensors import ScanClient
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points, encode_points
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.parameters.declarations import ScanNodeSettings
from robust_perception.simulation.town import road_pose

EXECUTABLE = str(Path(sys.executable).with_name('scan_registration_node'))
CONFIG = Path(__file__).resolve().parents[2] / 'config'


@pytest.fixture(scope='module', autouse=True)
def ros_context():
    with private_ros():
        yield


@pytest.fixture
def start():
    """Starts the node. Every test ends by checking that it was alive and stopped cleanly."""
    clients = []

    def start(*extra, active=True, **parameters):
        arguments = arguments_of({'voxel': VOXEL, **parameters})
        clients.append(stack.enter_context(ScanClient([*extra, *arguments], [EXECUTABLE])))
        if active:
            clients[-1].wait_until_active()
        return clients[-1]

    with ExitStack() as stack:
        yield start
        for client in clients:
            assert client.stop() == 0
            assert 'Traceback' not in client.log()


def pose(message):
    return pose_of(message.pose.pose.position, message.pose.pose.orientation)


def link(message):
    [each] = message.transforms
    return (
        each.header.frame_id,
        each.child_frame_id,
        pose_of(each.transform.translation, each.transform.rotation),
    )


def cloud(points, stamp):
    return encode_points(points, ros.header(stamp, 'lidar'))


def test_real_scans_give_the_pose_and_tf_and_live_settings_re_solve(start, data):
    with open(data / 'scans/pairs.csv') as table:
        pair = next(row for row in csv.DictReader(table) if row['source'] == 'kitti07/2.xyz32.bin')
    spin = make_pose(yaw_rotation(2.5))
    truth = np.vstack([np.array(list(pair.values())[-12:], float).reshape(3, 4), [0, 0, 0, 1]]) @ inverse(
        spin
    )
    client = start('--params-file', str(CONFIG / 'scan_registration.yaml'))
    transforms = client.collect(TFMessage, '/tf')

    np.testing.assert_allclose(
        pose(client.register(read_cloud(data / 'scans' / pair['target']), SECOND)), np.eye(4)
    )
    found = client.register(transform(spin, read_cloud(data / 'scans' / pair['source'])), 2 * SECOND)
    assert (found.header.frame_id, stamp_of(found)) == ('odom', 2 * SECOND)
    assert_near(pose(found), truth, 0.3, 1.0)
    client.wait_for(lambda: transforms and stamp_of(transforms[-1].transforms[0]) == 2 * SECOND, 'TF arrived')
    assert link(transforms[-1])[:2] == ('odom', 'lidar')
    np.testing.assert_allclose(link(transforms[-1])[2], pose(found), atol=1e-9)

    again = client.answer_to(lambda: client.set('method', 'levelled_bnb'))
    assert (stamp_of(again), client.status()['certified']) == (2 * SECOND, 'True')
    assert_near(pose(again), truth, 0.3, 1.0)
    assert client.answer_to(lambda: client.set('noise_bound', '1e-06')) is None
    assert 'noise_bound' in client.status()['message']
    assert_near(pose(client.answer_to(lambda: client.set('noise_bound', 1))), truth, 0.3, 1.0)
    assert client.status()['noise_bound'] == '1'


def test_a_refusal_names_the_limit_and_keeps_the_voxel_and_the_overlap(start):
    client = start(voxel=0.0, min_overlap=1.0, noise_bound=0.001)
    client.register(scan_at(0), SECOND)
    voxel = client.status()['voxel']
    assert client.register(scan_at(12), 2 * SECOND) is None
    status = client.status()
    assert (status['status'], status['voxel']) == ('no_consensus', voxel)
    assert 0 < float(status['overlap']) < 1
    assert 'where min_overlap asks for 100%' in status['message']


def test_it_publishes_every_output_and_every_topic_that_rviz_shows(start):
    client = start()
    kinds = {'odometry': Odometry, 'aligned': PointCloud2, 'markers': MarkerArray, 'reference': PointCloud2}
    heard = {name: client.collect(kind, f'scan_registration/{name}') for name, kind in kinds.items()}
    stamps = iter(range(SECOND, 999 * SECOND, SECOND))

    def all_heard():
        client.call(Trigger, 'reset')
        assert_near(pose(client.register(scan_at(1), next(stamps))), np.eye(4), 1e-9, 1e-3)
        return all(heard.values())

    client.wait_for(all_heard, 'every output was heard')
    found = client.register(scan_at(2), stamp := next(stamps))
    client.wait_for(
        lambda: all(stamp_of(heard[n][-1]) == stamp for n in ('odometry', 'aligned')), 'they arrived'
    )
    odometry = heard['odometry'][-1]
    assert (odometry.child_frame_id, odometry.pose) == ('lidar', found.pose)
    assert odometry.twist.twist.linear.x == pytest.approx(1, abs=0.05)
    assert np.linalg.eigvalsh(np.reshape(found.pose.covariance, (6, 6))).min() > 0
    assert len(decode_points(heard['aligned'][-1])) > 1000

    displays = yaml.safe_load((CONFIG / 'scan_registration.rviz').read_text())['Visualization Manager'][
        'Displays'
    ]
    shown = {each['Topic']['Value'] for each in displays if 'Topic' in each}
    assert shown == {f'scan_registration/{name}' for name in (*kinds, 'pose')}


def test_every_parameter_is_described_and_a_refusal_says_why(start):
    client = start(noise_bound=1, noise_bond=2)
    names = list(ScanNodeSettings.declarations())
    descriptors = client.call(DescribeParameters, 'describe_parameters', names=names).descriptors
    assert [each.name for each in descriptors if each.description and each.additional_constraints] == names
    refusals = [
        ('method', 'icp', 'one of auto'),
        ('voxel', -1, 'from 0 up'),
        ('voxel', -1.0, 'out of range'),
        ('voxel', 'fine', 'a number'),
        ('voxel', None, 'cannot be deleted'),
        ('noise_range', [2.0, 1.0], 'lower first'),
        ('map_file', 'no/such/map.pcd', 'No such file'),
    ]
    for name, value, phrase in refusals:
        result = client.set(name, value)
        assert not result.successful
        assert phrase in result.reason
    values = client.call(GetParameters, 'get_parameters', names=['voxel', 'noise_bound']).values
    assert [each.double_value for each in values] == [VOXEL, 1.0]
    assert "did you mean 'noise_bound'" in client.log()


def test_an_invalid_value_at_start_holds_the_node_back_until_it_is_corrected(start):
    client = start(active=False, reference='mapp')
    says(client, 'reference must be one of keyframe, map')
    assert client.call(GetState, 'get_state').current_state.label == 'unconfigured'
    assert client.set('reference', 'keyframe').successful
    client.wait_until_active()


def test_malformed_clouds_are_named_and_the_node_lives_on(start):
    client = start()
    client.register(scan_at(0), SECOND)
    short, flat = cloud(scan_at(1), 2 * SECOND), cloud(scan_at(1), 2 * SECOND)
    short.data, flat.fields = short.data[:1000], flat.fields[:2]
    for message, cause in ((short, 'data is short'), (flat, 'z'), (PointCloud2(), 'frame_id')):
        assert client.answer_to(lambda: client.scans.publish(message)) is None  # noqa: B023
        assert client.status()['status'] == 'bad_input'
        assert cause in client.status()['message']
    assert_near(pose(client.register(scan_at(1), 3 * SECOND)), moved(0, 1))


def test_it_localises_once_the_map_file_is_readable_and_the_static_transform_is_known(start, tmp_path):
    (tmp_path / 'cut.pcd').write_text('VERSION 0.7\n')
    np.save(tmp_path / 'map.npy', town_map())
    client = start(reference='map', base_frame='base', map_file=tmp_path / 'cut.pcd', map_folder=tmp_path)
    says(client, 'cut.pcd')
    transforms = client.collect(TFMessage, '/tf')
    odometry, static = (
        publisher_to(client, TFMessage, '/tf'),
        publisher_to(client, TFMessage, '/tf_static', LATCHED),
    )
    client.wait_for(lambda: odometry.get_subscription_count() == 2, 'it subscribed to /tf')
    odom_from_base = make_pose(yaw_rotation(-1.0), np.array([2.0, 1.0, 0.0]))
    odometry.publish(ros.transform(SECOND, 'odom', 'base', odom_from_base))

    assert client.register(scan_from(road_pose(12) @ MOUNT), SECOND) is None
    assert client.status()['status'] == 'no_map'
    assert client.answer_to(lambda: client.set('map_file', str(tmp_path / 'map.npy'))) is None
    assert "does not connect 'lidar' and 'base'" in client.status()['message']
    assert 'cut.pcd' not in client.status()['message']
    found = client.answer_to(lambda: static.publish(ros.transform(0, 'base', 'lidar', MOUNT)))
    assert found.header.frame_id == 'map'
    assert_near(pose(found), road_pose(12))
    [correction, *_] = client.wait_for(
        lambda: [link(m) for m in transforms if link(m)[0] == 'map'], 'TF arrived'
    )
    assert correction[1] == 'odom'
    assert_near(correction[2] @ odom_from_base, road_pose(12))


def test_it_switches_live_to_a_latched_map_without_taking_its_own_tf_for_odometry(start):
    client = start()
    client.register(scan_at(12), SECOND)
    client.answer_to(lambda: client.set('reference', 'map'))
    maps = client.node.create_publisher(PointCloud2, 'map', LATCHED)
    found = client.answer_to(lambda: maps.publish(encode_points(town_map(), ros.header(0, 'site'))))
    assert found.header.frame_id == 'site'
    assert_near(pose(found), road_pose(12))
    assert 'TF is withheld' in client.status()['message']


def test_a_burst_is_heard_whole_and_its_stale_scans_are_dropped_and_counted(start):
    client = start(always_search=True, use_sim_time=True)
    clock = publisher_to(client, Clock, '/clock')
    messages = [cloud(scan_at(index / 4), SECOND + index) for index in range(15)]
    for message in messages:
        client.scans.publish(message)

    def last_solved():
        for _ in range(20):
            clock.publish(Clock(clock=ros.header(500 * SECOND, '').stamp))
        return client.poses and stamp_of(client.poses[-1]) == SECOND + 14

    client.wait_for(last_solved, 'the last scan was solved')
    client.wait_for(
        lambda: client.answers() + int(client.status()['dropped_scans']) == 15, 'all were counted'
    )
    assert client.status()['received_scans'] == '15'
    assert int(client.status()['dropped_scans']) > 0
    assert_near(pose(client.poses[-1]), moved(0, 3.5))


def test_silence_and_incompatible_qos_are_explained_and_auto_hears_best_effort(start):
    client = start('-r', 'points:=lidar/points', active=False, qos='reliable')
    says(client, 'no data on /lidar/points')
    assert 'nothing publishes it' in client.status()['message']
    sensor = client.node.create_publisher(PointCloud2, 'lidar/points', qos_profile_sensor_data)
    says(client, 'incompatible QoS')
    assert client.set('qos', 'auto').successful
    message = cloud(scan_at(0), SECOND)
    client.wait_for(lambda: sensor.publish(message) or client.poses, 'it heard the sensor')


def test_a_lifecycle_manager_can_cycle_it(start):
    client = start(active=False, autostart=False)
    says(client, 'not configured')

    for distance in (0, 3):
        assert go(client, 'CONFIGURE', 'ACTIVATE')
        client.wait_until_active()
        assert_near(pose(client.register(scan_at(distance), SECOND)), np.eye(4), 1e-9, 1e-3)
        assert go(client, 'DEACTIVATE')
        client.wait_for(lambda: not client.scans.get_subscription_count(), 'it unsubscribed')
        assert go(client, 'CLEANUP')
        client.wait_for(lambda: not client.node.count_publishers('scan_registration/pose'), 'it cleaned up')
    assert go(client, 'CONFIGURE', 'ACTIVATE', 'ACTIVE_SHUTDOWN')


@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGTERM])
def test_it_answers_and_stops_cleanly_in_mid_solve(start, number):
    client = start(always_search=True, method='levelled_bnb', keypoints=20_000, noise_bound=1, voxel=0.1)
    client.register(town_map(), SECOND)
    # Nothing fits a mirror image, so the search runs to its time limit.
    client.scans.publish(cloud(town_map() * [1, -1, 1], 2 * SECOND))
    client.wait_for(lambda: client.status()['received_scans'] == '2', 'it took the scan')
    assert client.set('publish_tf', False).successful
    assert client.answers() == 1
    assert client.stop(number) == 0
