"""`play`, over real DDS."""

import os
import pty
import signal
import subprocess
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import rclpy
import recordings
from dds_limits import READER_DEPTH, limit_depths
from dds_listener import listening
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from recordings import EPOCH, STEP, WRITERS, drive, points_at
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker

from robust_perception.cli.main import main
from robust_perception.demo.clients.node import private_ros
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import Schema, messages, standard_types
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.nodes.player.installed_types import installed_type, serialised
from robust_perception.nodes.player.player import Playback, Player

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Listener:
    def __init__(self, name):
        self.node, self.executor = rclpy.create_node(name), SingleThreadedExecutor()
        self.executor.add_node(self.node)

    def collect(self, kind, topic, qos=5000):
        found = []
        self.node.create_subscription(kind, topic, found.append, qos)
        return found

    def until(self, condition):
        end = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < end
            self.executor.spin_once(0.01)

    def ticks(self, clock, count):
        goal = len(clock) + count
        self.until(lambda: len(clock) >= goal)


@pytest.fixture(scope='module', autouse=True)
def ros_context():
    with private_ros():
        yield


@pytest.fixture
def listener():
    listener = Listener('listener')
    yield listener
    listener.executor.shutdown()
    listener.node.destroy_node()


def times(clock):
    return [each.clock.sec * 10**9 + each.clock.nanosec for each in clock]


def text(value):
    return standard_types().types['std_msgs/msg/String'](value)


def test_a_ros1_bag_arrives_whole_under_new_names_with_a_clock_across_silence(listener, tmp_path, capsys):
    late = EPOCH + 4 * 10**9
    recorded_clock = standard_types().types['rosgraph_msgs/msg/Clock'](
        drive(0)[0][2].transforms[0].header.stamp
    )
    recorded_clock.clock.sec = 5
    tracker = recordings.noetic_types().types['std_msgs/msg/String']('x')
    rows = [*drive(20), ('/clock', EPOCH, recorded_clock), ('/3d', EPOCH, tracker)]
    rows += [('/odom', late, messages.odometry(late, 'odom', 'base', np.eye(4), np.eye(6)))]
    path = recordings.write_ros1(tmp_path / 'a.bag', rows, 'lz4')
    clouds, odometry = listener.collect(PointCloud2, '/r/scan'), listener.collect(Odometry, '/r/odom')
    static, clock = listener.collect(TFMessage, '/tf_static', LATCHED), listener.collect(Clock, '/clock')
    flags = '--rate 10 --namespace r --remap points:=scan --wait-for /r/scan=1 /odom=listener /clock'
    with ThreadPoolExecutor() as pool:
        status = pool.submit(main, ['play', str(path), *flags.split(), '--ros-args', '-r', '__node:=other'])
        listener.until(lambda: status.done() and (status.result() or late in times(clock)))
    assert status.result() == 0
    listener.until(lambda: len(odometry) == 21 and len(clouds) == 20 and static)
    assert all(np.array_equal(decode_points(each), points_at(n)) for n, each in enumerate(clouds, 1))
    assert (stamp_of(odometry[-1]), static[0].transforms[0].child_frame_id) == (late, 'lidar')
    assert times(clock) == sorted(times(clock))
    assert times(clock)[0] == EPOCH
    assert any(EPOCH + 10**9 < each < late for each in times(clock))
    said = capsys.readouterr().err
    assert '/3d is skipped, as it is not a ROS 2 name' in said
    assert said.endswith('play: 4.0 of 4.0 s, 42 messages\n')


def test_a_burst_waits_for_two_nodes_and_none_of_it_is_lost(listener, tmp_path):
    edge = drive(1)[1][2]
    rows = [('/odom', EPOCH, edge)] * 1500 + [('/points', EPOCH, drive(1, 50_000)[2][2])] * 20
    folder = WRITERS['mcap_by_chunk'](tmp_path / 'burst', rows)
    listener.collect(PointCloud2, '/points', qos_profile_sensor_data)
    clouds, clock = listener.collect(PointCloud2, '/points'), listener.collect(Clock, '/clock')
    edges = listener.collect(Odometry, '/odom')
    second = rclpy.create_node('second')
    playback = Playback(wait_for={'/points': ['listener', '/second'], '/odom': 1})
    with ThreadPoolExecutor() as pool, Bag(folder) as bag, Player(bag, playback) as player:
        done = pool.submit(player.run)
        try:
            listener.ticks(clock, 70)
            assert player.published == 0
            second.create_subscription(PointCloud2, '/points', lambda _: None, qos_profile_sensor_data)
            done.result(60)
        finally:
            player.stopping.set()
    listener.until(lambda: (len(edges), len(clouds)) == (1500, 20))
    second.destroy_node()


def test_it_waits_for_a_subscriber_that_is_further_behind_than_dds_holds(tmp_path, monkeypatch):
    limit_depths(monkeypatch.setattr)
    count, phrases = 2 * READER_DEPTH + 100, set()
    folder = WRITERS['mcap_by_chunk'](tmp_path / 'a', [('/words', EPOCH, text(str(n))) for n in range(count)])
    with (
        listening('std_msgs/String', '/words', count) as take,
        ThreadPoolExecutor() as pool,
        Bag(folder) as bag,
        Player(bag, Playback(wait_for={'/words': 1})) as player,
    ):
        done = pool.submit(player.run, lambda _, phrase: phrases.add(phrase))
        try:
            deadline = time.monotonic() + 120
            while not (
                done.done() or player.published == count or 'waiting for a subscriber of /words' in phrases
            ):
                assert time.monotonic() < deadline
                time.sleep(0.01)
            assert take() == count
            done.result(60)
        finally:
            player.stopping.set()
    assert 'waiting for a subscriber of /words' in phrases


def test_a_late_start_keeps_what_was_latched_and_a_loop_turns_the_clock_back(listener, tmp_path):
    folder = WRITERS['sqlite_split'](tmp_path / 'drive', drive(20))
    odometry, clock = listener.collect(Odometry, '/odom'), listener.collect(Clock, '/clock')
    playback = Playback(loop=True, start=0.175, topics=['odom', '/tf_static'], wait_for={'/odom': 1})
    with ThreadPoolExecutor() as pool, Bag(folder) as bag, Player(bag, playback) as player:
        done = pool.submit(player.run)
        try:
            listener.until(lambda: len(odometry) >= 6 and any(a > b for a, b in pairwise(times(clock))))
            player.paused = True
            static = listener.collect(TFMessage, '/tf_static', LATCHED)
            listener.until(lambda: static)
            assert listener.node.count_publishers('/points') == 0
        finally:
            player.stopping.set()
        done.result(10)
    assert [(stamp_of(each) - EPOCH) // STEP for each in odometry[:6]] == [18, 19, 20] * 2
    assert min(times(clock)) == EPOCH + 175_000_000


def test_space_pauses_on_a_terminal_and_a_signal_ends_it_cleanly(listener, tmp_path):
    rows = [('/own', EPOCH, text('a')), ('/own', EPOCH + 3600 * 10**9, text('b'))]
    path = recordings.write_mcap(tmp_path / 'a.mcap', [*rows, drive(1)[1]])
    path.write_bytes(path.read_bytes().replace(b'nav_msgs/msg', b'our_msgs/msg')[:-1])
    clock = listener.collect(Clock, '/clock')
    keyboard, terminal = pty.openpty()
    settings = termios.tcgetattr(terminal)
    script = (
        'import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY)\n'
        'from robust_perception.cli.main import main; raise SystemExit(main())'
    )
    command = [sys.executable, '-c', script, 'play', path, '--wait-for', 'clock']
    with subprocess.Popen(command, stdin=terminal, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            listener.until(lambda: process.poll() is not None or len(set(times(clock))) > 2)
            os.write(keyboard, b' ')
            listener.until(lambda: len(clock) > 20 and len(set(times(clock[-20:]))) == 1)
            held = times(clock)[-1]
            os.write(keyboard, b' ')
            listener.until(lambda: times(clock)[-1] > held)
        finally:
            process.send_signal(signal.SIGTERM)
            said = process.communicate(timeout=30)[1].decode()
    assert (process.returncode, termios.tcgetattr(terminal)) == (0, settings), said
    assert said.count('not installed: /odom (our_msgs/msg/Odometry)') == said.count('no usable index') == 1
    assert 'paused' in said
    assert 'Traceback' not in said
    os.close(keyboard)
    os.close(terminal)


@pytest.mark.parametrize(
    ('flags', 'cause'),
    [
        ('--rate 0', 'rate must be a positive number'),
        ('--start nan', 'start must be 0 or more'),
        ('--start 5', 'the bag lasts 0.01 s'),
        ('--topics /scan', 'no topic /scan; it has /odom, /points, /tf_static'),
        ('--topics /clock', 'no message that can be played'),
        ('--remap /odom=/a', 'takes OLD:=NEW'),
        ('--remap /odom:=a-b', "'a-b' is not a ROS 2 name"),
        ('--remap /odom:=/points', 'cannot carry both'),
        ('--wait-for /odom=-1', 'takes TOPIC, TOPIC=N or'),
        ('--wait-for /scan', 'cannot wait for /scan'),
        ('--ros-args --wrong', 'bad ROS arguments'),
    ],
)
def test_bad_usage_names_the_cause(flags, cause, tmp_path, capsys):
    assert main(['play', str(recordings.write_mcap(tmp_path / 'a.mcap', drive(1))), *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_without_ros_play_says_what_it_needs(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, 'rclpy', None)
    monkeypatch.delitem(sys.modules, 'robust_perception.nodes.player.player')
    monkeypatch.delattr('robust_perception.nodes.player.player')
    assert main(['play', 'a.bag']) == 2
    assert 'play needs ROS 2' in capsys.readouterr().err


def test_a_type_that_has_changed_since_ros1_is_copied_by_name():
    types, kind = recordings.noetic_types(), 'visualization_msgs/msg/Marker'
    marker = types.deserialize_ros1(bytes(154), kind)
    marker.text, marker.id, marker.frame_locked = 'here', 7, True
    marker.points = [types.types['geometry_msgs/msg/Point'](1.0, 2.0, 3.0)]
    schema = Schema(kind, 'ros1', types.generate_msgdef(kind)[0])
    found = deserialize_message(serialised(schema, bytes(types.serialize_ros1(marker, kind))), Marker)
    assert (found.text, found.id, found.frame_locked, found.points[0].z) == ('here', 7, True, 3)


def test_a_bags_type_names_import_only_message_packages():
    assert installed_type('nav_msgs/msg/Odometry') is Odometry
    assert [installed_type(name) for name in ('this/msg/A', 'nav_msgs/msg/Absent', '../a', '')] == [None] * 4
    assert 'this' not in sys.modules


def test_every_installed_type_in_a_real_ros1_bag_converts(data):
    with Bag(data / 'bags' / 'sick_lidar_radar_ros1.bag') as bag:
        kinds = {name: kind for name, topic in bag.topics.items() if (kind := installed_type(topic.type))}
        assert len(set(kinds.values())) == 4
        for each in bag.messages(kinds):
            live = deserialize_message(serialised(each.schema, each.data), kinds[each.topic.name])
            if isinstance(live, PointCloud2):
                assert (stamp_of(live), bytes(live.data)) == (
                    stamp_of(recorded := bag.decode(each)),
                    recorded.data.tobytes(),
                )
