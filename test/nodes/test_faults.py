"""What every node must survive. One process of each serves all the tests, in a read-only home."""

import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import match_messages
import numpy as np
import pytest
from lifecycle_msgs.srv import GetState
from nav_msgs.msg import Path as PathMessage
from node_rigs import RIGS, START, can_mount, go, publisher_to, says
from rcl_interfaces.msg import Parameter, ParameterValue
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, PointField
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from town_drive import moved

from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.nodes.bulk_messages import serialised_path
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.parameters.values import ALL_KINDS

needs_mounts = pytest.mark.skipif(not can_mount(), reason='no mount namespace can be made here')
# The parameter that names a file, and the service that writes it.
FILES = {
    'scan_registration': ('map_file', '.pcd', None),
    'place_matching': ('save_file', '.pcd', 'save_map'),
    'loop_closure': ('graph_file', '.jsonl', 'save_graph'),
}


@pytest.fixture(scope='module', params=RIGS, ids=lambda each: each.name)
def running(request, tmp_path_factory):
    with private_ros(), request.param(tmp_path_factory.mktemp('home')) as rig:
        yield rig
        rig.stop()


@pytest.fixture
def rig(running):
    running.start_afresh()
    logged = len(running.log())
    yield running
    assert 'Traceback' not in running.log()[logged:]


def resources(rig):
    """Open files, threads and megabytes."""
    process = Path(f'/proc/{rig.process.pid}')
    kilobytes = int(re.findall(r'RssAnon:\s*(\d+)', (process / 'status').read_text())[0])
    return np.array([len(os.listdir(process / 'fd')), len(os.listdir(process / 'task')), kilobytes / 1000])


def send_path(rig):
    stamps, poses = START + SECOND * np.arange(2), pose_values(np.array([moved(0, 0), moved(0, 1)]))
    rig.paths = publisher_to(rig, PathMessage, 'loop_closure/path', LATCHED)
    rig.paths.publish(serialised_path(START, 'map', stamps, poses))


@needs_mounts
def test_in_a_read_only_home_it_starts_from_the_compiled_solvers_and_says_that_it_keeps_no_log(running):
    assert 'no log file is kept' in running.log()
    assert 'compiling' not in running.log()


def test_stamps_that_are_zero_repeated_late_or_astray_leave_the_state_as_it_was(rig):
    rig.advance(3)
    rig.steps -= 1
    newest = START + rig.steps * SECOND
    for stamp in (0, newest, newest - SECOND // 10, 7 * SECOND, 9999 * SECOND):
        rig.send(stamp)
    rig.steps += 1
    rig.advance(2)
    if rig.name == 'scan_registration':
        rig.wait_for(lambda: rig.count('refused') == 3, 'it counted the old scans')
    elif rig.name != 'match_estimation':
        rig.wait_for(lambda: rig.count('late') == 5, 'it counted them')
        says(rig, 'its stamp is far from those before and after it')


def test_a_looping_bag_starts_afresh_and_that_is_said(rig):
    rig.advance(3)
    rig.steps = 0
    rig.poses.clear()
    rig.advance(2)
    if rig.name != 'match_estimation':  # It holds nothing from one message to the next.
        says(rig, 'went back')


def test_a_sensor_that_stops_is_named_and_is_heard_when_it_returns_as_best_effort(rig):
    rig.advance(2)
    rig.unplug()
    silent = f'no data on /{next(iter(rig.topics))} for'
    says(rig, silent)
    rig.wait_for(
        lambda: re.search(rf'{silent} \d+ s; its publisher has gone', rig.status()['message']), 'it knew why'
    )
    rig.plug_in(qos_profile_sensor_data)
    received = {name: rig.count(name) for _, name in rig.topics.values()}
    rig.steps, stamp = 1, START + SECOND

    def heard():  # Best effort loses what is sent before both ends have met.
        rig.send(stamp)
        time.sleep(0.3)
        rig.catch_up()
        return all(rig.count(name) > count for name, count in received.items())

    rig.wait_for(heard, 'it heard the sensor')
    rig.steps = 2
    rig.advance()
    rig.wait_for(lambda: silent not in rig.status()['message'], 'the warning ended')


def test_settings_change_while_it_solves_under_a_fast_clock(rig):
    assert rig.set('use_sim_time', True).successful
    clock = publisher_to(rig, Clock, '/clock')
    changes = [('threads', 1), ('noise_bound', 1), ('noise_bound', '1e-06'), ('qos', 'reliable')]
    for name, value in [*changes, ('noise_bound', 0), ('threads', 0), ('qos', 'auto')]:
        if name == 'qos':  # Its readers are replaced, so nothing may be under way.
            assert rig.set(name, value).successful
            rig.unplug()
            rig.plug_in()
            continue
        rig.send(START)
        for tick in range(50):
            clock.publish(Clock(clock=ros.header(500 * SECOND + tick, '').stamp))
        assert rig.set(name, value).successful
    assert rig.call(GetParameters, 'get_parameters', names=['noise_bound']).values[0].double_value == 0
    assert rig.set('use_sim_time', False).successful
    rig.node.destroy_publisher(clock)
    rig.advance(2)


def test_every_transition_can_be_repeated_with_no_leak_and_a_wrong_one_is_refused(rig):
    def cycle(times):
        for _ in range(times):
            rig.send(START)
            assert go(rig, 'DEACTIVATE', 'ACTIVATE', 'DEACTIVATE', 'CLEANUP', 'CONFIGURE', 'CLEANUP')
            assert go(rig, 'CONFIGURE', 'ACTIVATE')
        return resources(rig)

    before = cycle(2)
    files, threads, megabytes = cycle(6) - before
    assert (files <= 0, threads <= 0, megabytes < 10) == (True, True, True)
    for wrong in ('CONFIGURE', 'ACTIVATE', 'CLEANUP', 'INACTIVE_SHUTDOWN', 'CREATE'):
        assert not go(rig, wrong)
    says(rig, 'which the state active lacks')
    assert rig.call(GetState, 'get_state').current_state.label == 'active'
    rig.start_afresh()
    rig.advance(2)


def test_bytes_that_are_no_message_and_absurd_requests_do_not_end_it(running):
    running.start_afresh()
    running.advance(2)
    for topic, message in running.sensed(START).items():
        message.header.frame_id, message.header.stamp.sec = 'lidar', 0
        data = serialize_message(message)
        for damaged in (data[:30], data.replace(b'lidar', b'lid\xe4r')):
            running.inputs[topic].publish(damaged)
    assert 'the limit is 4,096' in running.set('method', 'x' * 5000).reason
    absurd = SetParameters.Request(parameters=[Parameter(name='method', value=ParameterValue(type=99))])
    service = running.node.create_client(SetParameters, f'{running.name}/set_parameters')
    running.wait_for(service.service_is_ready, 'it offered set_parameters')
    service.call_async(absurd)
    running.wait_for(lambda: '99' in running.log(), 'it logged the request')
    running.node.destroy_client(service)
    running.advance()


def test_a_big_endian_padded_cloud_with_nan_and_zeros_is_read_as_a_plain_one(running):
    if 'points' not in running.topics:
        pytest.skip('it takes no scans')
    running.start_afresh()
    running.advance()
    sensed = running.sensed(START + SECOND)
    plain = sensed['points']
    points = np.vstack([decode_points(plain), np.zeros((3000, 3)), [[np.nan, 0, 1], [1, np.inf, 1]]])
    odd = match_messages.cloud(
        {'z': points[:, 2], 'x': points[:, 0].astype('f4'), 'y': points[:, 1]}, '', '>', 3
    )
    fields = [PointField(**vars(each)) for each in odd.fields]
    changes = {'header': plain.header, 'fields': fields, 'row_step': 7, 'is_dense': True}
    for topic, message in (sensed | {'points': PointCloud2(**vars(odd) | changes)}).items():
        running.inputs[topic].publish(message)
    running.check(START + SECOND)
    if running.name == 'scan_registration':
        running.wait_for(lambda: running.count('dropped_points') == 3002, 'it counted them')


def test_a_scan_before_its_static_transform_waits_with_a_warning(rig):
    if 'points' not in rig.topics:
        pytest.skip('it takes no scans')
    assert rig.set('base_frame', 'base').successful
    rig.send(START)
    says(rig, 'does not connect')
    assert not rig.poses
    assert rig.status()['status'] != 'ok'
    static = publisher_to(rig, TFMessage, '/tf_static', LATCHED)
    static.publish(ros.transform(0, 'base', 'lidar', np.eye(4)))
    rig.check(START)
    rig.wait_for(lambda: 'does not connect' not in rig.status()['message'], 'the warning ended')


def test_a_peer_reaches_no_file_outside_the_folder(rig, tmp_path):
    declared = ALL_KINDS[rig.name].declarations()
    paths = [name for name in declared if name.endswith(('_file', '_folder'))]
    name, ending, service = FILES.get(rig.name, (None, '', None))
    for each in paths:
        assert each == name or 'read-only' in rig.set(each, str(tmp_path)).reason
    if name is None:
        return
    rig.advance(2)
    outside = tmp_path / f'secret{ending}'
    outside.write_text('secret')
    (rig.disk / f'link{ending}').symlink_to(outside)
    (rig.disk / 'door').symlink_to(tmp_path)
    os.mkfifo(rig.disk / f'pipe{ending}')
    for value in (outside, f'../{outside.name}', f'link{ending}', f'door/{outside.name}', 'a/../..', '.'):
        assert 'not inside' in rig.set(name, str(value)).reason

    if service is None:
        assert 'not a regular file' in rig.set(name, f'pipe{ending}').reason
        write_cloud(tmp_path / 'site.pcd', np.random.default_rng(0).normal(size=(500, 3)))
        (rig.disk / 'site.pcd').write_bytes((tmp_path / 'site.pcd').read_bytes())
        assert rig.set(name, 'site.pcd').successful
        return
    if rig.name == 'place_matching':
        send_path(rig)
    services = [service, 'load_graph'] if rig.name == 'loop_closure' else [service]
    assert rig.set(name, f'pipe{ending}').successful
    for each in services:
        rig.wait_for(lambda: 'not a regular file' in rig.call(Trigger, each).message, 'it refused')  # noqa: B023
    assert rig.set(name, f'later{ending}').successful
    (rig.disk / f'later{ending}').symlink_to(outside)
    assert all('not inside' in rig.call(Trigger, each).message for each in services)
    assert outside.read_text() == 'secret'


@needs_mounts
def test_a_full_disk_keeps_the_saved_file_and_the_state(running):
    name, ending, service = FILES.get(running.name, (None, '', None))
    if service is None:
        pytest.skip('it writes no file')
    running.start_afresh()
    running.advance(2)
    if running.name == 'place_matching':
        send_path(running)
    assert running.set(name, f'kept{ending}').successful
    running.wait_for(lambda: running.call(Trigger, service).success, 'it saved')
    saved, names = (running.disk / f'kept{ending}').read_bytes(), set(os.listdir(running.disk))
    with suppress(OSError):
        (running.disk / 'ballast').write_bytes(bytes(5_000_000))
    running.advance()
    assert 'No space left' in running.call(Trigger, service).message
    says(running, 'No space left')
    (running.disk / 'ballast').unlink()
    assert ((running.disk / f'kept{ending}').read_bytes(), set(os.listdir(running.disk))) == (saved, names)
    assert running.call(Trigger, service).success
    assert len((running.disk / f'kept{ending}').read_bytes()) > len(saved)


def test_sigterm_with_work_under_way_ends_it_cleanly(rig):
    for rig.steps in range(5):
        rig.send(START + rig.steps * SECOND)
    assert rig.stop(signal.SIGTERM) == 0
