"""Two robots on one host feed a `loop_closure` on another. Prints what came of it, as JSON.

Run it as root of a new network namespace. It makes a second one, and joins the two by a cable that leads
nowhere else. Shared memory would reach across them, so the server has UDP only.
"""

import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from tf2_msgs.msg import TFMessage
from town_drive import MOUNT, VOXEL, scan_from

from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.loop import LoopClient
from robust_perception.demo.clients.node import entry_point, private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.io.messages.fields import pose_of
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.simulation.drives import drifting, write_drive
from robust_perception.simulation.town import lane_pose

ROBOTS, SERVER = '192.0.2.1', '192.0.2.2'
# They start 90 m apart, and pass each other.
ROUTES = {
    'ann': [lane_pose(each) for each in np.arange(0, 70, 2.5)],
    'bob': [lane_pose(each, backwards=True) for each in np.arange(90, 20, -2.5)],
}
STAMPS = (SECOND + SECOND // 10 * np.arange(28)).tolist()


@contextmanager
def second_host():
    """Yields the command that runs another there."""
    holder = ['unshare', '--net', 'sh', '-c', 'echo; exec cat']
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        host.stdout.readline()
        enter = ['nsenter', f'--net=/proc/{host.pid}/ns/net']
        subprocess.run(f'ip link add near type veth peer name far netns {host.pid}'.split(), check=True)
        for prefix, link, address in (([], 'near', ROBOTS), (enter, 'far', SERVER)):
            script = f'address add {address}/30 dev {link}\nlink set {link} up\nlink set lo up\n'
            subprocess.run([*prefix, 'ip', '-batch', '-'], input=script, text=True, check=True)
        # DDS passes over a link until the kernel has noticed its carrier.
        for prefix in ([], enter):
            while b'state UP' not in subprocess.check_output([*prefix, 'ip', 'link']):
                time.sleep(0.1)
        yield enter


def profile_for(folder, address):
    """The loopback profile, moved onto the cable."""
    text = Path(os.environ['FASTDDS_DEFAULT_PROFILES_FILE']).read_text().replace('127.0.0.1', address)
    peers = ''.join(
        f'<locator><udpv4><address>{each}</address></udpv4></locator>' for each in (ROBOTS, SERVER)
    )
    text = re.sub(r'(?s)(<initialPeersList>).*(</initialPeersList>)', rf'\1{peers}\2', text)
    text = re.sub('<interfaceWhiteList>.*</interfaceWhiteList>', '', text)
    if address == SERVER:
        text = re.sub(r'(?s)(<userTransports>).*?</transport_id>', r'\1', text)
    path = Path(folder, f'{address}.xml')
    path.write_text(text)
    names = 'FASTDDS_DEFAULT_PROFILES_FILE', 'FASTRTPS_DEFAULT_PROFILES_FILE'
    return {name: str(path) for name in names if os.environ[name]}


def main(stack):
    enter, folder = stack.enter_context(second_host()), stack.enter_context(tempfile.TemporaryDirectory())
    stack.enter_context(private_ros())
    there, here = profile_for(folder, SERVER), profile_for(folder, ROBOTS)
    os.environ.update(here)
    launcher = [*enter, 'env', *(f'{name}={path}' for name, path in there.items())]
    command = [*launcher, *entry_point('loop_closure')]
    server = stack.enter_context(LoopClient(['-p', 'publish_tf:=false'], feeds=False, command=command))
    transforms, robots, odometry = server.collect(TFMessage, '/tf'), {}, {}
    for seed, (name, route) in enumerate(ROUTES.items()):
        plan = plan_chain({'robot': name, 'odom': 'odom', 'voxel': str(VOXEL)})
        robots[name] = stack.enter_context(ChainClient(plan))
        odometry[name] = drifting(inverse(route[0]) @ route, np.random.default_rng(seed), 0.5)
        scans = (scan_from(pose @ MOUNT) for pose in route)
        write_drive(Path(folder, name), STAMPS, scans, odometry[name], MOUNT, name)
    # All before any drives: a robot that has heard another's keyframes no longer says that it is waiting.
    for each in (server, *robots.values()):
        each.wait_until_active()
    for name, robot in robots.items():
        robot.play(Path(folder, name))
    sent = sum(int(robot.settle()['place_matching']['candidates']) for robot in robots.values())
    server.wait_for(
        lambda: server.status()['settled'] == 'True' and int(server.status()['received_candidates']) == sent,
        'all loops were judged',
    )

    def errors():
        links = {each.child_frame_id: each for message in transforms[-20:] for each in message.transforms}
        found = {}
        for name, route in ROUTES.items():
            if link := links.get(f'{name}/odom'):
                pose = pose_of(link.transform.translation, link.transform.rotation) @ odometry[name][-1]
                found[name] = link.header.frame_id, *pose_error(pose, inverse(ROUTES['ann'][0]) @ route[-1])
        return found

    poses = server.latest(TFMessage, 'loop_closure/poses')
    transforms.clear()
    server.wait_for(lambda: len(transforms) > 40 and len(errors()) == len(ROUTES), 'both were on TF')
    return {
        'networks': len({os.readlink(f'/proc/{each}/ns/net') for each in (os.getpid(), server.process.pid)}),
        'server': server.status(),
        'robots_on_map': sorted({each.child_frame_id.split('/')[0] for each in poses.transforms}),
        'first_waited': 'no TF until' in robots['ann'].clients['place_matching'].log(),
        'last_poses': errors(),
        'map_points': {name: len(robot.map()) for name, robot in robots.items()},
    }


if __name__ == '__main__':
    with ExitStack() as stack:
        print(json.dumps(main(stack)))
