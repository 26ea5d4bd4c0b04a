"""DDS works, and stays on this machine. Run as a script, this file is one end of the exchange."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import zlib
from array import array
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from robust_perception.nodes import loopback
from robust_perception.nodes.loopback import loopback_environment, without_network

CLOUD = bytes(range(251)) * 24_000  # 6 MB
CLOUDS = 5
LAUNCHER = [sys.executable, '-m', 'robust_perception.nodes.loopback']


def udp_addresses():
    """The local addresses of this process's bound UDP sockets."""
    addresses = set()
    for descriptor in os.listdir('/proc/self/fd'):
        with suppress(OSError):
            if os.readlink(f'/proc/self/fd/{descriptor}').startswith('socket:'):
                with socket.socket(fileno=os.dup(int(descriptor))) as duplicate:
                    is_udp = duplicate.type == socket.SOCK_DGRAM and duplicate.family != socket.AF_UNIX
                    if is_udp and duplicate.getsockname()[1] != 0:
                        addresses.add(duplicate.getsockname()[0])
    return sorted(addresses)


def exchange(role, reliability):
    """The sender publishes each cloud once; the receiver answers with its checksum in a transform."""
    import rclpy
    from geometry_msgs.msg import TransformStamped
    from rclpy.qos import QoSProfile, ReliabilityPolicy
    from sensor_msgs.msg import PointCloud2
    from tf2_msgs.msg import TFMessage

    rclpy.init()
    node = rclpy.create_node(role)
    qos = QoSProfile(depth=CLOUDS, reliability=ReliabilityPolicy[reliability])
    deadline = time.monotonic() + 30

    def spin_until(done):
        while not done() and time.monotonic() < deadline:
            rclpy.spin_once(node, timeout_sec=0.05)

    if role == 'receiver':
        answers = node.create_publisher(TFMessage, 'tf', CLOUDS)

        def answer(cloud):
            checksum = str(zlib.crc32(cloud.data))
            answers.publish(TFMessage(transforms=[TransformStamped(child_frame_id=checksum)]))

        node.create_subscription(PointCloud2, 'points', answer, qos)
        spin_until(lambda: False)
        return

    checksums = []
    clouds = node.create_publisher(PointCloud2, 'points', qos)
    node.create_subscription(
        TFMessage, 'tf', lambda tf: checksums.append(int(tf.transforms[0].child_frame_id)), CLOUDS
    )
    # Only an answer shows that both ends have matched. An empty cloud's checksum is 0.
    greeting = node.create_timer(0.1, lambda: clouds.publish(PointCloud2()))
    spin_until(lambda: checksums)
    greeting.cancel()
    for sent in range(1, CLOUDS + 1):
        clouds.publish(PointCloud2(data=array('B', CLOUD)))
        spin_until(lambda sent=sent: sum(map(bool, checksums)) == sent)
    print(json.dumps({'checksums': list(filter(None, checksums)), 'addresses': udp_addresses()}))
    rclpy.shutdown()


@pytest.mark.parametrize('reliability', ['RELIABLE', 'BEST_EFFORT'])
def test_large_clouds_and_tf_cross_processes_on_loopback_sockets_only(reliability):
    with loopback_environment() as variables:
        options = {'env': os.environ | variables, 'stdout': subprocess.PIPE, 'stderr': subprocess.PIPE}
        with subprocess.Popen([sys.executable, __file__, 'receiver', reliability], **options) as receiver:
            try:
                sender = subprocess.run(
                    [sys.executable, __file__, 'sender', reliability], timeout=60, **options
                )
            finally:
                receiver.send_signal(signal.SIGINT)
                receiver.communicate(timeout=60)
    assert sender.returncode == 0, sender.stderr.decode()
    report = json.loads(sender.stdout.splitlines()[-1])
    assert report['checksums'] == [zlib.crc32(CLOUD)] * CLOUDS
    if variables['RMW_IMPLEMENTATION'] == 'rmw_fastrtps_cpp':  # Cyclone filters after binding to 0.0.0.0
        assert report['addresses'] == ['127.0.0.1']


def test_a_domain_is_reserved_until_its_block_ends(monkeypatch, tmp_path):
    monkeypatch.setattr('tempfile.tempdir', str(tmp_path))
    with loopback_environment() as first:
        monkeypatch.setattr(loopback, '_DOMAINS', [int(first['ROS_DOMAIN_ID'])])
        with pytest.raises(OSError, match='no ROS domain'), loopback_environment():
            pass
    with loopback_environment() as second:
        assert second['ROS_DOMAIN_ID'] == first['ROS_DOMAIN_ID']


def test_a_domain_that_another_program_uses_is_not_taken(monkeypatch):
    with loopback_environment() as variables:
        domain = int(variables['ROS_DOMAIN_ID'])
    monkeypatch.setattr(loopback, '_DOMAINS', [domain])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as participant:
        participant.bind(('127.0.0.1', 7410 + 250 * domain))
        with pytest.raises(OSError, match='no ROS domain'), loopback_environment():
            pass


def test_the_shared_memory_of_its_killed_processes_is_removed_and_no_other(monkeypatch):
    monkeypatch.setenv('RMW_IMPLEMENTATION', 'rmw_fastrtps_cpp')
    script = 'import rclpy; rclpy.init(); node = rclpy.create_node("a"); print(flush=True); input()'

    def start(variables):
        """The process, and the files that it owns. Others may take over the ports that all domains share."""
        pipes = {'stdin': subprocess.PIPE, 'stdout': subprocess.PIPE}
        process = stack.enter_context(
            subprocess.Popen([sys.executable, '-c', script], env=os.environ | variables, **pipes)
        )
        stack.callback(process.kill)
        process.stdout.readline()
        opened = [os.path.realpath(each) for each in Path(f'/proc/{process.pid}/fd').iterdir()]
        names = [Path(each).name[:-3] for each in opened if re.fullmatch(r'/dev/shm/(?!.*port70).*_el', each)]
        files = {file for name in names for file in Path('/dev/shm').glob(f'*{name}*')}
        assert len(files) >= 5
        return process, files

    with loopback_environment() as others, ExitStack() as stack:
        with loopback_environment() as own:
            (dead, gone), (_, in_use), (stranger, not_ours) = start(own), start(own), start(others)
            for each in (dead, stranger):
                each.kill()
                each.wait()
        assert not any(map(Path.exists, gone))
        assert all(map(Path.exists, in_use | not_ours))
    assert not any(map(Path.exists, not_ours))
    for each in in_use:  # It outlived its block.
        each.unlink(missing_ok=True)


def test_the_files_are_removed_and_errors_pass_through():
    with pytest.raises(OSError, match='from the block'), loopback_environment() as variables:  # noqa: PT012
        profile = Path(variables['FASTDDS_DEFAULT_PROFILES_FILE'])
        assert profile.is_file()
        raise OSError('from the block')
    assert not profile.parent.exists()


@pytest.mark.parametrize(
    ('chosen', 'used'), [('rmw_cyclonedds_cpp', 'rmw_cyclonedds_cpp'), ('rmw_zenoh_cpp', 'rmw_fastrtps_cpp')]
)
def test_only_a_middleware_that_can_be_confined_is_used(monkeypatch, chosen, used):
    monkeypatch.setenv('RMW_IMPLEMENTATION', chosen)
    with loopback_environment() as variables:
        assert variables['RMW_IMPLEMENTATION'] == used


def test_a_wrapped_command_has_a_network_of_its_own_with_working_loopback():
    if subprocess.run('unshare --map-root-user --net true', shell=True, capture_output=True).returncode:
        pytest.skip('this system allows no network namespaces')
    script = (
        'import os, socket\n'
        'server = socket.create_server(("127.0.0.1", 0))\n'
        'socket.create_connection(server.getsockname())\n'
        'print(os.getuid(), os.readlink("/proc/self/ns/net"))'
    )
    user, namespace = subprocess.check_output(
        without_network([sys.executable, '-c', script]), text=True
    ).split()
    assert int(user) == os.getuid()
    assert namespace != os.readlink('/proc/self/ns/net')


def test_a_command_runs_unwrapped_where_namespaces_are_refused(monkeypatch):
    monkeypatch.setattr(loopback, '_namespaces_work', lambda: False)
    assert without_network(['echo', 'hello']) == ['echo', 'hello']


@pytest.mark.parametrize(
    ('command', 'status'),
    [
        (['sh', '-c', 'grep -q 127.0.0.1 "$FASTDDS_DEFAULT_PROFILES_FILE" && exit 7'], 7),
        (['sh', '-c', 'kill -TERM $$'], 143),
        (['no-such-command'], 127),
        ([], 2),
    ],
)
def test_the_launcher_passes_the_profile_in_and_the_exit_status_out(monkeypatch, command, status):
    monkeypatch.delenv('FASTDDS_DEFAULT_PROFILES_FILE', raising=False)
    assert subprocess.run([*LAUNCHER, *command], capture_output=True).returncode == status


if __name__ == '__main__':
    exchange(*sys.argv[1:])
