"""The node's executable in another process, over real DDS."""

import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from loop_drives import LAP, Square, planar, stamp
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from node_rigs import arguments_of, go, publisher_to, says
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

import robust_perception as rp
from robust_perception.demo.clients.loop import LoopClient, edge_messages, edge_stamp
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_values
from robust_perception.io.messages.fields import pose_of, stamp_of, vector_of
from robust_perception.nodes.bulk_messages import serialised_path
from robust_perception.nodes.ros_messages import ros
from robust_perception.simulation.graphs import street_drive

EXECUTABLE = str(Path(sys.executable).with_name('loop_closure_node'))
CONFIG = Path(__file__).resolve().parents[2] / 'config'


def odometry(time, first, second, pose, covariance):
    return ros.odometry(time, first, second, pose_values(pose[None])[0], covariance)


SQUARE = Square(build=odometry, key=lambda place: 2**64 - 50 + place)
STAMPED = Square(build=odometry, key=stamp, origin=planar(30, -4, 2.0))


@pytest.fixture(scope='module', autouse=True)
def ros_context():
    with private_ros():
        yield


@pytest.fixture
def start(tmp_path):
    """Starts the node. Every test ends by checking that the last one was alive and stopped cleanly."""
    clients = []

    def start(*extra, active=True, **parameters):
        stack.close()
        parameters = {'graph_folder': tmp_path, 'path_rate': 50, **parameters}
        arguments = arguments_of(parameters)
        clients.append(stack.enter_context(LoopClient([*extra, *arguments], command=[EXECUTABLE])))
        if active:
            clients[-1].wait_until_active()
        return clients[-1]

    with ExitStack() as stack:
        yield start
        assert clients[-1].stop() == 0
        assert 'Traceback' not in clients[-1].log()


def verdicts(client):
    in_order = sorted(client.verdicts, key=lambda each: each.sent)
    return {(each.message.header.frame_id, each.message.child_frame_id): each.accepted for each in in_order}


def matrix(pose):
    return pose_of(pose.position, pose.orientation)


def correction(message):
    [each] = message.transforms
    assert (each.header.frame_id, each.child_frame_id) == ('map', 'odom')
    return pose_of(each.transform.translation, each.transform.rotation)


def wait_for_pose(client, transforms, time, reckoned):
    """Until the pose has this stamp and TF leads to it from the odometry."""

    def agree():
        if client.poses and transforms and stamp_of(client.poses[-1]) == time:
            return np.allclose(correction(transforms[-1]) @ reckoned, matrix(client.poses[-1].pose.pose))
        return False

    client.wait_for(agree, 'the pose and TF agreed')


def test_a_square_gives_every_output_that_rviz_shows_and_bad_input_does_no_harm(start):
    client = start('--params-file', str(CONFIG / 'loop_closure.yaml'))
    transforms = client.collect(TFMessage, '/tf')
    client.send([('loop_candidates', Odometry())])
    says(client, 'must hold the keys of its poses')
    client.send([*SQUARE.loops(), *SQUARE.edges(), *SQUARE.loops(), SQUARE.loop(3, 3)])
    status = client.settle()
    assert verdicts(client) == SQUARE.verdicts()
    assert [status[name] for name in ('status', 'invalid', 'repeated', 'self_loops')] == ['ok', '1', '6', '1']
    assert [each.message for each in client.verdicts if not each.accepted][-1] == SQUARE.loops()[-1][1]
    wait_for_pose(client, transforms, stamp(49), SQUARE.reckoned[-1])
    count = len(transforms)
    client.wait_for(lambda: len(transforms) > count + 5, 'TF went on without input')
    assert np.all(np.diff([stamp_of(each.transforms[0]) for each in transforms[count:]]) > 0)

    path = client.latest(PathMessage, 'loop_closure/path')
    places = np.array([vector_of(each.pose.position) for each in path.poses])
    np.testing.assert_allclose(places, np.array(SQUARE.truth)[:, :3, 3], atol=0.4)
    assert (path.header.frame_id, stamp_of(path.poses[7])) == ('map', stamp(7))
    accepted, rejected = client.latest(MarkerArray, 'loop_closure/markers').markers
    assert (accepted.ns, len(accepted.points), rejected.ns) == ('accepted', 10, 'rejected')
    np.testing.assert_array_equal([vector_of(each) for each in rejected.points], places[[5, 25]])
    displays = yaml.safe_load((CONFIG / 'loop_closure.rviz').read_text())['Visualization Manager']['Displays']
    shown = {each['Topic']['Value'] for each in displays if 'Topic' in each}
    assert shown == {f'loop_closure/{name}' for name in ('path', 'markers', 'pose')}


def test_on_plain_odom_a_revoked_loop_is_published_and_a_looping_bag_starts_afresh(start):
    client, drive = start(), Square(60, odometry, stamp, origin=planar(30, -4, 2.0))
    transforms = client.collect(TFMessage, '/tf')
    near_miss = inverse(drive.reckoned[1]) @ drive.reckoned[41] @ planar(0.0, 0.8)
    client.send([*drive.odom(0, 42), drive.loop(1, 41, near_miss)])
    client.settle()
    assert verdicts(client) == {drive.keys(1, 41): True}
    client.send(drive.odom(42) + [drive.loop(each, each + LAP) for each in range(2, 20)])
    assert client.settle()['accepted'] == '18'
    assert [pair for pair, accepted in verdicts(client).items() if not accepted] == [drive.keys(1, 41)]
    wait_for_pose(client, transforms, stamp(59), drive.reckoned[-1])

    client.send(drive.odom(0, 3))
    status = client.settle()
    assert (status['poses'], status['loops']) == ('3', '0')
    assert 'odom went back' in status['message']
    wait_for_pose(client, transforms, stamp(2), drive.reckoned[2])
    np.testing.assert_allclose(correction(transforms[-1]), np.eye(4), atol=1e-9)


def test_a_live_change_of_method_or_bound_judges_the_graph_again(start):
    client = start(method='gnc_tls', noise_bound=2)
    client.send(SQUARE.edges() + SQUARE.loops())
    assert 0 < int(client.settle()['accepted']) < 5
    assert client.set('noise_bound', 4).successful
    client.wait_for(lambda: verdicts(client) == SQUARE.verdicts(), 'the other true loops were accepted')
    assert 'one of auto' in client.set('method', 'icp').reason
    assert client.set('method', 'auto').successful
    assert client.set('noise_bound', '1e-06').successful
    client.wait_for(lambda: client.status()['status'] == 'no_consensus', 'it refused the bound')
    assert 'noise_bound' in client.status()['message']
    assert client.call(GetParameters, 'get_parameters', names=['noise_bound']).values[0].double_value == 1e-6
    assert client.set('noise_bound', 0).successful
    client.wait_for(lambda: client.status()['status'] == 'ok', 'it recovered')
    assert (client.settle()['method'], verdicts(client)) == ('auto', SQUARE.verdicts())


def test_after_kill_9_in_mid_stream_it_resumes_with_every_edge_that_had_a_verdict(start, tmp_path):
    graph = street_drive(np.random.default_rng(4), 600).graph
    messages, state = edge_messages(graph), tmp_path / 'state.jsonl'
    client = start(state_file=state)
    client.send(messages[:300])
    client.wait_for(lambda: client.verdicts, 'a verdict came')
    client.send(messages[300:900])
    client.wait_for(lambda: max(client.last_verdicts()) > edge_stamp(400), 'more verdicts came')
    assert client.stop(signal.SIGKILL) == -signal.SIGKILL
    for _ in messages:
        client.spin(0)
    given = client.last_verdicts()
    with open(state, 'a') as stream:
        stream.write('{"type":"loop","sta')

    client = start(state_file=state)
    client.settle()
    assert given.keys() <= client.last_verdicts().keys()
    client.send(messages[1:])
    client.settle()
    batch = rp.optimize_graph(graph).inliers
    assert client.last_verdicts() == {edge_stamp(row): batch[row] for row in np.flatnonzero(~graph.odometry)}


def test_services_save_and_load_and_a_lifecycle_manager_can_cycle_it(start, tmp_path):
    client = start(active=False, autostart=False, state_file=tmp_path / 'state.jsonl')
    says(client, 'not configured')
    assert 'not configured' in client.call(Trigger, 'save_graph').message

    def judged_again():
        client.wait_for(lambda: verdicts(client) == STAMPED.verdicts(), 'every verdict came')
        client.verdicts.clear()

    assert go(client, 'CONFIGURE', 'ACTIVATE')
    client.wait_until_active()
    client.send(STAMPED.odom() + STAMPED.loops())
    client.settle()
    judged_again()
    assert client.call(Trigger, 'save_graph').success
    assert 'state.jsonl.1' in client.call(Trigger, 'reset').message
    client.wait_for(lambda: not client.latest(PathMessage, 'loop_closure/path').poses, 'the path was cleared')
    assert 'not inside graph_folder' in client.set('graph_file', '../graph.jsonl').reason
    assert client.set('graph_file', 'other.jsonl').successful
    missing = client.call(Trigger, 'load_graph')
    assert (missing.success, 'No such file' in missing.message) == (False, True)
    assert client.set('graph_file', 'graph.jsonl').successful
    assert 'loaded 50 poses and 6 candidates' in client.call(Trigger, 'load_graph').message
    judged_again()
    assert go(client, 'DEACTIVATE', 'CLEANUP', 'CONFIGURE', 'ACTIVATE')
    judged_again()
    assert go(client, 'ACTIVE_SHUTDOWN')


def test_silence_and_incompatible_qos_are_explained_and_best_effort_odom_is_heard(start):
    client = start('-r', 'odom:=wheels', '-r', 'loop_candidates:=loops', active=False)
    says(client, 'no data on /wheels')
    assert 'no data on /loops; nothing publishes it' in client.status()['message']
    assert 'odometry_edges' not in client.log()
    wheels, loops = (
        client.node.create_publisher(Odometry, topic, qos_profile_sensor_data)
        for topic in ('wheels', 'loops')
    )
    says(client, 'no data on /loops; a publisher has the incompatible QoS')
    client.node.destroy_publisher(loops)
    says(client, 'no data on /loops; its publisher has gone')
    client.wait_for(lambda: wheels.publish(STAMPED.odom()[0][1]) or client.poses, 'it heard the odometry')
    client.wait_for(lambda: client.log().count('no data on /wheels') == 2, 'the second silence was logged')
    assert client.stop(signal.SIGTERM) == 0


def test_in_mid_solve_under_a_fast_clock_it_answers_sends_tf_and_stops_cleanly(start):
    client = start(use_sim_time=True)
    transforms, clock = client.collect(TFMessage, '/tf'), publisher_to(client, Clock, '/clock')
    graph = street_drive(np.random.default_rng(0), 2000, 0.6, planar=False, in_runs=True).graph
    client.send(edge_messages(graph))
    loops = np.count_nonzero(~graph.odometry)
    client.wait_for(lambda: len(client.verdicts) >= loops == len(client.last_verdicts()), 'it took all')
    assert client.set('method', 'adapt_mint').successful
    client.wait_for(lambda: client.status()['method'] == 'adapt_mint', 'it took the method')
    now = edge_stamp(len(graph.edges)) + 5 * SECOND

    def follows_clock():
        for _ in range(20):
            clock.publish(Clock(clock=ros.header(now, '').stamp))
        return transforms and stamp_of(transforms[-1].transforms[0]) >= now

    client.wait_for(follows_clock, 'TF followed the clock')
    assert stamp_of(client.poses[-1]) == edge_stamp(np.flatnonzero(graph.odometry)[-1])
    assert client.set('tf_rate', 50).successful
    assert client.status()['settled'] == 'False'
    assert client.stop(signal.SIGTERM) == 0


def test_messages_beyond_the_backlog_are_dropped_and_counted(tmp_path):
    script = tmp_path / 'node.py'
    script.write_text(
        'from robust_perception import limits\n'
        'from robust_perception.nodes.executables import loop_closure\n'
        'limits._LIMITS["waiting messages"] = 1\n'
        'raise SystemExit(loop_closure())'
    )
    with LoopClient(command=[sys.executable, str(script)]) as client:
        client.wait_until_active()
        client.send(SQUARE.loops() * 50)
        says(client, 'so new ones are dropped')
        names = 'dropped_messages', 'received_candidates'
        client.wait_for(lambda: sum(int(client.status()[name]) for name in names) == 300, 'all were counted')


@pytest.mark.parametrize('count', [0, 1, 3])
def test_a_path_is_serialised_as_ros_reads_it_for_a_frame_of_any_length(count):
    stamps, poses = np.arange(count) * (SECOND + 7), np.arange(7.0 * count).reshape(count, 7)
    for frame in ('é' * (size // 2) + 'x' * (size % 2) for size in range(10)):
        path = deserialize_message(serialised_path(5, frame, stamps, poses), PathMessage)
        assert path.header == ros.header(5, frame)
        assert [(each.header, each.pose) for each in path.poses] == [
            (ros.header(int(time), frame), ros.odometry(0, '', '', pose, np.eye(6)).pose.pose)
            for time, pose in zip(stamps, poses, strict=True)
        ]
