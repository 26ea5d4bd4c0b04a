"""Keeps DDS traffic on this machine, for tests and the demo.

`loopback_environment` configures the middleware, and `without_network` takes the network away
where the system allows. `python -m robust_perception.nodes.loopback COMMAND...` applies both.
This file also runs as a bare script, so at the top it imports the standard library only.
"""

import ctypes
import fcntl
import functools
import os
import random
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

# Domain 0 is everybody's default, and the ports of those above 101 are in Linux's ephemeral range.
_DOMAINS = range(1, 102)
_ENTER = '--enter-namespace'

# An explicit unicast locator and initial peer stop Fast DDS from adding its multicast defaults.
# A newcomer often waits for its peers' next announcement, which by default is up to 3 s away.
_FAST_DDS_PROFILE = """\
<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>{segment_size}</segment_size>
      <port_queue_capacity>2048</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>loopback</transport_id>
      <type>UDPv4</type>
      <maxInitialPeersRange>32</maxInitialPeersRange>
      <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="loopback" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>shared_memory</transport_id>
        <transport_id>loopback</transport_id>
      </userTransports>
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
        </discovery_config>
        <metatrafficUnicastLocatorList>
          <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
        </metatrafficUnicastLocatorList>
        <initialPeersList>
          <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
        </initialPeersList>
      </builtin>
    </rtps>
  </participant>
</profiles>
"""

_CYCLONE_CONFIG = """\
<CycloneDDS>
  <Domain>
    <General>
      <Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>
      <AllowMulticast>false</AllowMulticast>
    </General>
    <Discovery>
      <ParticipantIndex>auto</ParticipantIndex>
      <MaxAutoParticipantIndex>32</MaxAutoParticipantIndex>
      <Peers><Peer address="127.0.0.1"/></Peers>
    </Discovery>
  </Domain>
</CycloneDDS>
"""


@contextmanager
def loopback_environment() -> Iterator[dict[str, str]]:
    """Yield the variables to lay over `os.environ`, before `rclpy.init`, in every process that should talk.

    They confine DDS to shared memory and 127.0.0.1, in a domain that is reserved until the block ends.
    The shared memory of such processes that were killed is removed then.
    """
    from robust_perception.nodes.shared_memory import removing_leftovers

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix='robust_perception_')))
        domain = stack.enter_context(_reserved_domain())
        # One variable a domain, so that a block inside another leaves the outer mark in place.
        mark, ports = f'ROBUST_PERCEPTION_DOMAIN_{domain}', range(7400 + 250 * domain, 7650 + 250 * domain)
        stack.enter_context(removing_leftovers(f'{mark}={folder}', ports))
        profile, cyclone = folder / 'fastdds.xml', folder / 'cyclonedds.xml'
        profile.write_text(_FAST_DDS_PROFILE.format(segment_size=_segment_size()))
        cyclone.write_text(_CYCLONE_CONFIG)
        uses_cyclone = os.environ.get('RMW_IMPLEMENTATION') == 'rmw_cyclonedds_cpp'
        yield {
            mark: str(folder),
            # Any other middleware would read neither file.
            'RMW_IMPLEMENTATION': 'rmw_cyclonedds_cpp' if uses_cyclone else 'rmw_fastrtps_cpp',
            'FASTDDS_DEFAULT_PROFILES_FILE': str(profile),
            # The name before Fast DDS 3, since when every process warns about it.
            'FASTRTPS_DEFAULT_PROFILES_FILE': '' if _only_fast_dds_3() else str(profile),
            'CYCLONEDDS_URI': f'file://{cyclone}',
            'ROS_DOMAIN_ID': str(domain),
            'ROS_LOG_DIR': str(folder / 'log'),
            # ROS's own localhost settings add a transport that listens on every interface.
            'ROS_AUTOMATIC_DISCOVERY_RANGE': 'SYSTEM_DEFAULT',
            'ROS_LOCALHOST_ONLY': '',
            # Each of these could name another machine.
            'ROS_STATIC_PEERS': '',
            'ROS_DISCOVERY_SERVER': '',
            'ROS2_EASY_MODE': '',
            'FASTDDS_ENVIRONMENT_FILE': '',
        }


def without_network(command: Sequence[str]) -> list[str]:
    """The command, wrapped to run in a new network namespace that has only loopback.

    It is returned unchanged where no namespace can be made. Each call gives another namespace,
    so wrap the common parent of the processes that should talk.
    """
    return _in_namespace(command) if _namespaces_work() else list(command)


def _only_fast_dds_3() -> bool:
    """Version 3 renamed the package from fastrtps to fastdds. In doubt, the answer is no."""
    prefixes = [sys.prefix, *os.environ.get('AMENT_PREFIX_PATH', '').split(os.pathsep)]

    def installed(package: str) -> bool:
        return any(Path(prefix, 'share', package, 'cmake').is_dir() for prefix in prefixes)

    return installed('fastdds') and not installed('fastrtps')


def _segment_size() -> int:
    """Bytes of shared memory for each process.

    A best-effort cloud that does not fit is lost, but a container may have only 64 MB for all processes.
    """
    free = shutil.disk_usage('/dev/shm').free if os.path.isdir('/dev/shm') else 0
    return max(1 << 20, min(32 << 20, free // 8))


@contextmanager
def _reserved_domain() -> Iterator[int]:
    """A file lock is the reservation, because shared memory reaches across network namespaces."""
    for domain in random.SystemRandom().sample(_DOMAINS, len(_DOMAINS)):
        with ExitStack() as stack:
            try:
                path = Path(tempfile.gettempdir(), f'robust_perception_domain_{domain}.lock')
                # Locked through a read-only handle, since the file may be another user's.
                if not path.exists():
                    path.touch()
                fcntl.flock(stack.enter_context(path.open()), fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The first participant of any other program in this domain holds this port.
                with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                    probe.bind(('127.0.0.1', 7410 + 250 * domain))
            except OSError as error:
                refusal = error
                continue
            yield domain
            return
    raise OSError(f'no ROS domain from {_DOMAINS[0]} to {_DOMAINS[-1]} is free: {refusal}')


def _in_namespace(command: Sequence[str]) -> list[str]:
    # A bare interpreter has one thread, which a new user namespace requires.
    return [sys.executable, '-I', '-S', os.path.abspath(__file__), _ENTER, *command]


@functools.cache
def _namespaces_work() -> bool:
    # Only a full trial tells: Ubuntu 24.04 lets users make a namespace, but not bring loopback up.
    return subprocess.run(_in_namespace(['true']), capture_output=True).returncode == 0


def _enter_namespace() -> None:
    """Move this process into a new network namespace, as the same user, and bring loopback up."""
    clone_newnet, clone_newuser = 0x40000000, 0x10000000
    siocsifflags, iff_up = 0x8914, 1
    user, group = os.geteuid(), os.getegid()
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.unshare(clone_newnet) != 0:
        if libc.unshare(clone_newuser | clone_newnet) != 0:
            raise OSError(ctypes.get_errno(), 'cannot make a network namespace')
        Path('/proc/self/setgroups').write_text('deny')
        Path('/proc/self/uid_map').write_text(f'{user} {user} 1')
        Path('/proc/self/gid_map').write_text(f'{group} {group} 1')
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, siocsifflags, struct.pack('16sH22x', b'lo', iff_up))


def _run_confined(command: Sequence[str]) -> int:
    """Run the command with both safeguards, and return its exit status as a shell would."""
    with loopback_environment() as variables:
        child = subprocess.Popen(without_network(command), env=os.environ | variables)
        # The terminal sends Ctrl-C to the child too, which needs its files until it has stopped.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: child.terminate())
        status = child.wait()
    return status if status >= 0 else 128 - status


def _main(arguments: Sequence[str]) -> int:
    if not arguments:
        print('usage: python -m robust_perception.nodes.loopback COMMAND...', file=sys.stderr)
        return 2
    if arguments[0] == _ENTER:
        _enter_namespace()
        os.execvp(arguments[1], list(arguments[1:]))
    if shutil.which(arguments[0]) is None:
        print(f'{arguments[0]}: command not found', file=sys.stderr)
        return 127
    return _run_confined(arguments)


if __name__ == '__main__':
    sys.exit(_main(sys.argv[1:]))
