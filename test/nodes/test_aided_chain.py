"""The mapping nodes with the robot's own odometry, two LiDARs or Livox's messages, over real DDS."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from node_rigs import arguments_of, publisher_to, says
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from town_drive import VOXEL, assert_near, moved, scan_at

from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.demo.clients.sensors import ScanClient
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.nodes.ros_messages import ros

START, PERIOD = 100 * SECOND, SECOND // 5


@pytest.fixture(scope='module', autouse=True)
def ros_context():
    with private_ros():
        yield


def pose(message):
    return pose_of(message.pose.pose.position, message.pose.pose.orientation)


def cloud(points, index):
    return encode_points(points, ros.header(START + index * PERIOD, 'lidar'))


def by_wheels(index):
    """A tenth too long."""
    truth = moved(0, index)
    return make_pose(truth[:3, :3], 1.1 * truth[:3, 3])


def test_the_scans_correct_the_wheels_which_keep_their_tf_and_give_poses_between_scans():
    with ChainClient(plan_chain({'odom': 'odom', 'voxel': str(VOXEL)})) as chain:
        node, loops = chain.clients['scan_registration'], chain.clients['loop_closure']
        transforms, predicted = (
            node.collect(TFMessage, '/tf'),
            node.collect(Odometry, 'scan_registration/predicted'),
        )
        chain.wait_until_active()
        wheels, scans = publisher_to(node, Odometry, 'odom'), publisher_to(node, PointCloud2, 'points')

        def move_to(index):
            stamp = START + round(index * PERIOD)
            wheels.publish(ros.odometry(stamp, 'odom', 'lidar', by_wheels(index), np.zeros((6, 6))))

        for index in range(12):
            move_to(index)
            assert node.is_answered_ok(lambda index=index: scans.publish(cloud(scan_at(index), index)))
        assert node.status()['aids'] == 'wheels'

        def corrected():
            [link] = transforms[-1].transforms
            return pose_of(link.transform.translation, link.transform.rotation) @ by_wheels(11)

        chain.wait_for(
            lambda: transforms and np.allclose(corrected(), moved(0, 11), atol=0.05), 'TF was corrected'
        )
        assert {(each.header.frame_id, each.child_frame_id) for m in transforms for each in m.transforms} == {
            ('map', 'odom')
        }
        chain.settle()
        assert_near(loops.path()[1][-1], moved(0, 11))

        move_to(11.5)
        chain.wait_for(
            lambda: predicted and stamp_of(predicted[-1]) == START + 23 * PERIOD // 2, 'it predicted'
        )
        assert_near(pose(predicted[-1]), moved(0, 11.5))
        assert predicted[-1].twist.twist.linear.x == pytest.approx(5, rel=0.05)


def test_a_new_voxel_in_mid_drive_splits_nothing_and_no_other_node_warns():
    plan = plan_chain({'voxel': str(VOXEL)})
    for each in plan.nodes[1:]:
        each.remappings['odom'] = 'scan_registration/odometry'
    with ChainClient(plan, apart=True) as chain:
        node = chain.clients['scan_registration']
        transforms = node.collect(TFMessage, '/tf')
        chain.wait_until_active()
        scans = publisher_to(node, PointCloud2, 'points')
        chain.wait_for(lambda: scans.get_subscription_count() >= 2, 'both nodes listened')
        for index in range(10):
            assert node.is_answered_ok(lambda index=index: scans.publish(cloud(scan_at(index), index)))
            if index == 4:
                assert node.is_answered_ok(lambda: node.set('voxel', 1.0))
        statuses = chain.settle()
        assert (statuses['scan_registration']['voxel'], statuses['loop_closure']['breaks']) == ('1', '0')
        assert_near(chain.clients['loop_closure'].path()[1][-1], moved(0, 9), 0.1)
        assert not any('not later' in each.log() for each in chain.clients.values())
        stamps = [
            stamp_of(each) for m in transforms for each in m.transforms if each.child_frame_id == 'lidar'
        ]
        assert len(set(stamps)) == len(stamps) == 11


def test_a_second_topic_joins_the_first_and_its_silence_is_named():
    with ScanClient(arguments_of({'voxel': VOXEL, 'more_points': 'rear', 'queue_size': 5})) as node:
        node.wait_until_active()
        rear = publisher_to(node, PointCloud2, 'rear')
        for index in range(4):
            points = scan_at(index)
            node.scans.publish(cloud(points[points[:, 0] > 0], index))
            rear.publish(cloud(points[points[:, 0] <= 0], index))
            node.wait_for(lambda index=index: len(node.poses) > index, 'a pose came')
            node.spin(0.1)
        node.wait_for(lambda: node.status().get('points') == str(len(points)), 'both halves were used')
        assert_near(pose(node.poses[-1]), moved(0, 3))
        says(node, 'no data on /rear')


def test_livox_messages_are_read_where_their_package_is_installed():
    livox = pytest.importorskip('livox_ros_driver2.msg')
    with ScanClient(arguments_of({'voxel': VOXEL})) as node:
        node.wait_until_active()
        node.node.destroy_publisher(node.inputs.pop('points'))
        scans = publisher_to(node, livox.CustomMsg, 'points')
        for index in range(3):
            points = [livox.CustomPoint(x=x, y=y, z=z) for x, y, z in scan_at(index)[::3].tolist()]
            header = ros.header(START + index * PERIOD, 'lidar')
            message = livox.CustomMsg(header=header, point_num=len(points), points=points)
            found = node.answer_to(lambda message=message: scans.publish(message))
        assert_near(pose(found), moved(0, 2))
