"""Each node behind one interface: a robot that moves a step at a time, and a check of what the node holds."""

import subprocess
from functools import cache
from pathlib import Path
from typing import ClassVar

import numpy as np
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from loop_drives import planar
from match_messages import simulated
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from town_drive import VOXEL, assert_near, moved, scan_at

import robust_perception as rp
from robust_perception.demo.clients.node import START_SECONDS, NodeClient, entry_point
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.ros_messages import ros

IN_OWN_MOUNTS = ['unshare', '--mount', '--map-root-user']
# The package and the home folder become read-only, and the home's .ros/disk a disk of 4 MB.
LOCK_DOWN = """set -e
for folder in "$1" "$2"; do mount --bind "$folder" "$folder"; mount -o remount,bind,ro "$folder"; done
mount -t tmpfs -o size=4m none "$2/.ros/disk"
export HOME=$2; unset ROS_LOG_DIR ROS_HOME XDG_CACHE_HOME; shift 2; exec "$@"
"""
START = 100 * SECOND
RIGID = simulated('rigid')


@cache
def can_mount():
    trial = ['sh', '-c', f'{" ".join(IN_OWN_MOUNTS)} mount -t tmpfs none /mnt']
    return not subprocess.run(trial, capture_output=True).returncode


def go(client, *transitions):
    """Whether all succeeded."""
    requests = [Transition(id=getattr(Transition, f'TRANSITION_{each}')) for each in transitions]
    return all(client.call(ChangeState, 'change_state', transition=each).success for each in requests)


def says(client, phrase):
    client.wait_for(lambda: phrase in client.status().get('message', ''), f'it said {phrase!r}')


def publisher_to(client, kind, topic, qos=10):
    publisher = client.node.create_publisher(kind, topic, qos)
    client.wait_for(publisher.get_subscription_count, f'it subscribed to {topic}')
    return publisher


def arguments_of(parameters):
    return [word for item in parameters.items() for word in ('-p', '{}:={}'.format(*item))]


@cache
def _scan(step):
    return scan_at(step)[::2]


def cloud(step, stamp):
    return encode_points(_scan(step), ros.header(stamp, 'lidar'))


def odom(pose, stamp):
    return ros.odometry(stamp, 'odom', 'lidar', pose_values(pose[None])[0], np.zeros((6, 6)))


class Rig(NodeClient):
    """`topics` maps each input to its type and to the diagnostic that counts it."""

    def __init__(self, home):
        self.disk = home / '.ros/disk'
        self.disk.mkdir(parents=True)
        locked = [*IN_OWN_MOUNTS, 'sh', '-c', LOCK_DOWN, 'sh', Path(rp.__file__).parent, home]
        parameters = self.parameters | ({self.folder: self.disk} if self.folder else {})
        command = [*locked, *entry_point(self.name)] if can_mount() else []
        super().__init__(self.name, arguments_of(parameters), command)
        self.disk = Path(f'/proc/{self.process.pid}/root{self.disk}')  # As the node sees it.
        self.inputs, self.steps = {}, 0
        self.wait_for(lambda: self.status().get('status') == 'waiting', 'it was active', START_SECONDS)

    def plug_in(self, qos=10):
        self.inputs = {
            topic: publisher_to(self, kind, topic, qos) for topic, (kind, _) in self.topics.items()
        }

    def unplug(self):
        while self.inputs:
            self.node.destroy_publisher(self.inputs.popitem()[1])

    def start_afresh(self):
        self.unplug()
        assert self.call(Trigger, 'reset').success
        self.steps = 0
        self.poses.clear()
        self.plug_in()

    def count(self, name):
        return int(self.status().get(name, 0))

    def send(self, stamp):
        """What the robot senses where it is."""
        for topic, message in self.sensed(stamp).items():
            self.inputs[topic].publish(message)

    def advance(self, steps=1):
        """Each step is checked, which also shows that the node still holds the ones before it."""
        for _ in range(steps):
            self.send(stamp := START + self.steps * SECOND)
            self.check(stamp)
            self.steps += 1

    def pose_at(self, stamp):
        [*_, found] = self.wait_for(lambda: [m for m in self.poses if stamp_of(m) == stamp], 'a pose came')
        return pose_of(found.pose.pose.position, found.pose.pose.orientation)


class ScanRig(Rig):
    name, folder = 'scan_registration', 'map_folder'
    parameters: ClassVar = {'voxel': VOXEL, 'queue_size': 20}
    topics: ClassVar = {'points': (PointCloud2, 'received_scans')}

    def sensed(self, stamp):
        return {'points': cloud(self.steps, stamp)}

    def check(self, stamp):
        assert_near(self.pose_at(stamp), moved(0, self.steps), 0.15, 0.5)


class MatchRig(Rig):
    name, folder = 'match_estimation', None
    parameters: ClassVar = {'queue_size': 20}
    topics: ClassVar = {'matches': (PointCloud2, 'received_messages')}

    def sensed(self, stamp):
        return {'matches': rp.pack_matches('rigid', RIGID.rows, stamp=stamp, frame_id='map')}

    def check(self, stamp):
        assert_near(self.pose_at(stamp), RIGID.model, 0.02, 0.2)


class LoopRig(Rig):
    name, folder = 'loop_closure', 'graph_folder'
    parameters: ClassVar = {'path_rate': 100}
    topics: ClassVar = {'odom': (Odometry, 'received_odometry')}

    def sensed(self, stamp):
        return {'odom': odom(planar(self.steps), stamp)}

    def check(self, stamp):
        assert_near(self.pose_at(stamp), planar(self.steps), 1e-6, 1e-3)
        self.wait_for(lambda: self.count('poses') == self.steps + 1, 'it held every pose')


class PlaceRig(Rig):
    name, folder = 'place_matching', 'save_folder'
    parameters: ClassVar = {'voxel': VOXEL, 'keyframe_spacing': 0.9}
    topics: ClassVar = {'odom': (Odometry, 'received_odometry'), 'points': (PointCloud2, 'received_scans')}

    def sensed(self, stamp):
        return {'odom': odom(moved(0, self.steps), stamp), 'points': cloud(self.steps, stamp)}

    def check(self, stamp):
        self.wait_for(lambda: self.count('keyframes') == self.steps + 1, 'it held every keyframe')


RIGS = ScanRig, MatchRig, LoopRig, PlaceRig
