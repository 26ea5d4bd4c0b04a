"""The launch descriptions of the whole chain: on a robot, and on a bag."""

from functools import partial
from typing import Any

from launch.actions import LogInfo, Shutdown
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from robust_perception.io.bags.reader import Bag
from robust_perception.nodes.launching.actions import SCAN, Argument, described, planned_actions
from robust_perception.nodes.launching.arguments import Given
from robust_perception.nodes.launching.plan import plan_bag, plan_chain
from robust_perception.parameters.values import KINDS
from robust_perception.replay.odometry_check import useless_odometry

_SHORTCUTS: list[Argument] = [
    ('voxel', '', 'If given, overrides the parameter `voxel`'),
    ('base_frame', '', 'If given, overrides the parameter `base_frame`'),
    ('state_file', '', "If given, overrides loop_closure's parameter `state_file`"),
    ('map_database', '', 'The map to go on from and to add to. It is created if need be'),
    ('nav2', '', 'If given, overrides the parameter `nav2`, which publishes the occupancy grid on `map`'),
    ('robot', '', "This robot's name in a team, and its default namespace. No loop_closure is started"),
    ('team', '/', "The namespace of the team's loop_closure"),
]


def mapping_launch() -> LaunchDescription:
    arguments: list[Argument] = [
        ('points', 'points', 'The topic of the scans, or several with commas between'),
        SCAN,
        ('odom', '', "The topic of the robot's own odometry, which then aids the scans and keeps its TF"),
        ('imu', 'imu', 'The topic of an IMU, if there is one'),
        ('fix', 'fix', 'The topic of satellite fixes, if there are any; none goes without'),
        *_SHORTCUTS,
    ]

    def actions(given: Given) -> list[Any]:
        return planned_actions(plan_chain(given.arguments, given.parameters), given)

    return described(KINDS, 'mapping', 'place_matching', arguments, actions)


def bag_launch() -> LaunchDescription:
    arguments: list[Argument] = [
        ('bag', None, 'A rosbag2 folder, or a .db3, .mcap or ROS 1 .bag file'),
        ('rate', '1', 'Times as fast as recorded'),
        ('loop', 'false', 'Start again at the end'),
        ('use_sim_time', 'true', "Follow the bag's /clock"),
        ('points', '', "The topic of the scans. Empty takes the bag's only one"),
        ('scan', '', "The topic of a 2D laser. Empty takes the bag's only one, if it has no cloud"),
        ('odom', '', "The topic of the odometry. Empty takes the bag's only one; none goes without"),
        ('imu', '', "The topic of an IMU. Empty takes the bag's only one; none goes without"),
        ('fix', '', "The topic of satellite fixes. Empty takes the bag's only one; none goes without"),
        ('map_file', '', 'If given, localise in this map database or cloud instead of mapping'),
        *_SHORTCUTS,
    ]

    def actions(given: Given) -> list[Any]:
        with Bag(given.arguments['bag']) as bag:
            check = partial(useless_odometry, bag, (bag.start, bag.end))
            plan, playing = plan_bag(given.arguments, bag.topics, check, given.parameters)
        player = Node(
            package='robust_perception',
            executable='robust-perception',
            arguments=playing,
            output='screen',
            on_exit=_after_playing,
        )
        return [*planned_actions(plan, given), player]

    return described(KINDS, 'mapping', 'place_matching', arguments, actions)


def _after_playing(event: Any, context: Any) -> list[Any]:
    if context.is_shutdown:
        return []
    if event.returncode:
        return [Shutdown(reason='the bag could not be played')]
    return [LogInfo(msg='The bag has ended. The nodes keep their results until Ctrl-C')]
