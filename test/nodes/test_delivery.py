"""Edges, keyframes and verdicts arrive over real DDS, with the limits of current Fast DDS in force."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from dds_limits import READER_DEPTH, WRITER_DEPTH, limit_depths, under_limits
from dds_listener import listening
from loop_drives import COVARIANCE, Square, planar, stamp
from nav_msgs.msg import Odometry
from node_rigs import publisher_to, says
from rclpy.qos import HistoryPolicy, QoSProfile
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from robust_perception.demo.clients.loop import LoopClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.poses import inverse, pose_values
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.nodes.place_matching.node import PlaceMatchingNode
from robust_perception.nodes.process import Process
from robust_perception.nodes.ros_messages import ros
from robust_perception.slam.map.keyframes import Keyframe

ALL = QoSProfile(history=HistoryPolicy.KEEP_ALL)
STEP = pose_values(planar(1.0)[None])[0]


@pytest.fixture(scope='module', autouse=True)
def ros_context():
    with pytest.MonkeyPatch.context() as patch, private_ros():
        limit_depths(patch.setattr)
        patch.delenv('ROS_PYTHON_CHECK_FIELDS')  # It would take most of the time.
        yield


class Robot(PlaceMatchingNode):
    """In this process, and told what its scans would have given."""

    def __init__(self):
        super().__init__(Process({'place_matching': ['-p', 'robot:=ann']}))
        self.steps = 0
        self.trigger_configure()
        self.trigger_activate()
        # Nothing spins it, so its own reader would fill up.
        self.destroy_subscription(next(e for e in self.subscriptions if e.topic_name == '/keyframes'))

    def load_solvers(self):
        pass

    def drive(self, steps):
        visit = SimpleNamespace(pose=np.eye(4), part=0)
        for self.steps in range(self.steps + 1, self.steps + steps + 1):  # noqa: B020
            keys = f'ann/{stamp(self.steps - 1)}', f'ann/{stamp(self.steps)}'
            step = Edge(True, stamp(self.steps), *keys, STEP, COVARIANCE)
            self.process.system.selection.publish(SimpleNamespace(step=step, key=keys[1], visit=visit, run=0))

    def keep(self, start, stop):
        for index in range(start, stop):
            self._team.share(Keyframe(f'ann/{index}', np.ones((3, 3), np.float32), np.eye(4)), 0)


@pytest.fixture
def robot():
    robot = Robot()
    yield robot
    robot.trigger_shutdown()
    robot.stop_threads(5.0)
    robot.destroy_node()


@pytest.fixture(scope='module')
def running():
    with LoopClient(command=under_limits('loop_closure')) as client:
        client.wait_until_active()
        yield client
        assert 'Traceback' not in client.log()


@contextmanager
def frozen(client):
    client.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        client.process.send_signal(signal.SIGCONT)


def with_a_short_lease(command, folder):
    """Its peers give it up after two seconds of silence, and not after 20."""
    lease = '<discovery_config><leaseDuration><sec>2</sec><nanosec>0</nanosec></leaseDuration>'
    profile = folder / 'profile.xml'
    text = Path(os.environ['FASTDDS_DEFAULT_PROFILES_FILE']).read_text()
    profile.write_text(text.replace('<discovery_config>', lease))
    names = 'FASTDDS_DEFAULT_PROFILES_FILE', 'FASTRTPS_DEFAULT_PROFILES_FILE'
    return ['env', *(f'{name}={profile}' for name in names if os.environ[name]), *command]


def count(client, name):
    return int(client.status().get(name, 0))


def test_a_late_server_gets_a_burst_of_12000_edges_and_what_a_lost_link_held_up(robot, tmp_path):
    if os.environ['RMW_IMPLEMENTATION'] != 'rmw_fastrtps_cpp':
        pytest.skip('the lease is set for Fast DDS')
    # A recorder on the robot acknowledges every edge, whether or not the server has it.
    robot.create_subscription(Odometry, 'odometry_edges', print, 1)
    robot.drive(12_000)
    command = with_a_short_lease(under_limits('loop_closure'), tmp_path)
    with LoopClient(feeds=False, command=command) as server:
        server.wait_for(lambda: count(server, 'poses') == 12_001, 'it held every pose', 120)
        with frozen(server):
            robot.drive(100)
            server.wait_for(lambda: robot.count_subscribers('odometry_edges') == 1, 'it was given up')
            robot.drive(500)
        server.wait_for(lambda: count(server, 'poses') == 12_601, 'it held the later poses')
        assert count(server, 'poses_off_map') == 0
    assert not robot.diagnostics.counts['dropped_messages']


def keyframes_heard(wanted):
    """By a robot that joins now, with the repeats."""
    with listening('sensor_msgs/PointCloud2', 'keyframes', wanted, latched=True) as take:
        return take()


def test_robots_that_join_late_get_every_keyframe(robot):
    robot.create_subscription(PointCloud2, 'keyframes', print, 1)  # So each is published as it comes.
    robot.keep(0, few := WRITER_DEPTH + 100)
    assert keyframes_heard(few) == few
    robot.keep(few, many := READER_DEPTH + 100)
    deadline = time.monotonic() + 120
    while robot._team._keyframes._waiting:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert keyframes_heard(many) >= many


def test_what_is_no_longer_kept_for_a_late_robot_is_counted(monkeypatch, request):
    monkeypatch.setattr('robust_perception.nodes.place_matching.team.MOST_KEYFRAMES', 10)
    robot = request.getfixturevalue('robot')
    robot.keep(0, 25)
    assert not robot.diagnostics.counts['dropped_messages']
    assert keyframes_heard(10) == 10
    assert robot.diagnostics.counts['dropped_messages'] == 15


def test_a_listener_that_is_found_late_gets_the_verdicts_that_stand(running):
    def odometry(time, first, second, pose, covariance):
        return ros.odometry(time, first, second, pose_values(pose[None])[0], covariance)

    def pairs(messages):
        return [(each.header.frame_id, each.child_frame_id) for each in messages]

    running.send(
        [*Square(10, odometry, 'old{}'.format).edges(), Square(10, odometry, 'old{}'.format).loop(0, 5)]
    )
    assert running.settle()['accepted'] == '1'
    assert running.call(Trigger, 'reset').success
    drive = Square(500, odometry)
    near_miss = inverse(drive.reckoned[1]) @ drive.reckoned[41] @ planar(0.0, 0.8)
    running.send([*drive.edges(0, 42), drive.loop(1, 41, near_miss)])
    running.wait_for(lambda: pairs(e.message for e in running.verdicts if e.accepted)[1:], 'it accepted')
    true_loops = [drive.loop(each, each + 40) for each in range(2, 460)]
    running.send(drive.edges(41) + true_loops)
    running.wait_for(
        lambda: (count(running, 'accepted'), running.status()['settled']) == (458, 'True'), 'it was revoked'
    )
    accepted = running.collect(Odometry, 'loop_closure/accepted', ALL)
    rejected = running.collect(Odometry, 'loop_closure/rejected', ALL)
    running.wait_for(lambda: len(set(pairs(accepted))) >= len(true_loops) and rejected, 'the verdicts came')
    assert set(pairs(accepted)) == set(pairs(message for _, message in true_loops))
    assert set(pairs(rejected)) == {drive.keys(1, 41)}


def test_what_a_shallow_publisher_overwrites_is_counted_and_so_are_bytes_that_are_no_edge(running):
    publisher = publisher_to(running, Odometry, 'loop_candidates', WRITER_DEPTH)
    before = count(running, 'received_candidates')
    self_loop = serialize_message(ros.edge(Edge(False, 1, 'a', 'a', STEP, COVARIANCE)))
    publisher.publish(self_loop[:30])
    says(running, 'skipped bytes on /loop_candidates')
    with frozen(running):
        for _ in range(4000):
            publisher.publish(self_loop)
    says(running, 'messages on /loop_candidates were lost')
    running.wait_for(
        lambda: count(running, 'received_candidates') - before + count(running, 'lost_messages') == 4001,
        'all were counted',
    )
