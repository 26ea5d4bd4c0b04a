"""The launch descriptions of the whole chain: on a robot, and on a bag."""

from typing import Any

from launch.actions import LogInfo
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from robust_perception.errors import InputError
from robust_perception.io.bags.reader import Bag
from robust_perception.nodes.chain_plan import Plan, plan_chain
from robust_perception.nodes.launching import Argument, Value, described, our_node, rviz
from robust_perception.pipelines.replay.sources import choose_sources

_TOPICS = 'points', 'odom', 'imu'
_SHORTCUTS: list[Argument] = [
    ('voxel', '', 'If given, overrides the parameter `voxel`'),
    ('base_frame', '', 'If given, overrides the parameter `base_frame`'),
    ('state_file', '', "If given, overrides loop_closure's parameter `state_file`"),
    ('robot', '', "This robot's name in a team, and its default namespace. No loop_closure is started"),
    ('team', '/', "The namespace of the team's loop_closure"),
]


def mapping_launch() -> LaunchDescription:
    arguments: list[Argument] = [
        ('points', 'points', 'The topic of the scans'),
        ('odom', '', "The topic of the robot's own odometry. Empty registers the scans instead"),
        ('imu', 'imu', 'The topic of an IMU, if there is one'),
        *_SHORTCUTS,
    ]
    return described(
        'mapping',
        'place_matching',
        arguments,
        lambda value: _actions(plan_chain(_all(value, arguments)), value),
    )


def bag_launch() -> LaunchDescription:
    arguments: list[Argument] = [
        ('bag', None, 'A rosbag2 folder, or a .db3, .mcap or ROS 1 .bag file'),
        ('rate', '1', 'Times as fast as recorded'),
        ('loop', 'false', 'Start again at the end'),
        ('use_sim_time', 'true', "Follow the bag's /clock"),
        ('points', '', "The topic of the scans. Empty takes the bag's only one"),
        ('odom', '', "The topic of the odometry. Empty takes the bag's only one; none registers the scans"),
        ('imu', '', "The topic of an IMU. Empty takes the bag's only one; none goes without"),
        ('map_file', '', 'If given, localise in this cloud instead of mapping'),
        *_SHORTCUTS,
    ]

    def actions(value: Value) -> list[Any]:
        given = _all(value, arguments)
        with Bag(given['bag']) as bag:
            sources = choose_sources(bag.topics, {name: given[name] for name in _TOPICS}, '{}:={}'.format)
        if 'points' not in sources:
            raise InputError(f'{given["bag"]} has no scans: start loop_closure.launch.py, and play it')
        topics = {name: sources[name].name if name in sources else '' for name in _TOPICS}
        plan = plan_chain(given | topics)
        return [*_actions(plan, value), _player(given, plan, [topics['points'], topics['odom']])]

    return described('mapping', 'place_matching', arguments, actions)


def _all(value: Value, arguments: list[Argument]) -> dict[str, str]:
    return {name: value(name) for name in ('namespace', 'params_file', *(each[0] for each in arguments))}


def _actions(plan: Plan, value: Value) -> list[Any]:
    nodes = [
        our_node(name, plan.namespace, [_typed(parameters)], list(remappings.items()))
        for name, parameters, remappings in plan.nodes
    ]
    viewer = rviz(value, plan.namespace, ['-f', plan.map_frame], list(plan.shown.items()))
    return [*(LogInfo(msg=f'warning: {each}') for each in plan.warnings), *nodes, viewer]


def _typed(parameters: dict[str, Any]) -> dict[str, Any]:
    """launch_ros would read text as YAML, and so make a number of a frame named 1."""
    return {
        name: ParameterValue(each, value_type=str) if isinstance(each, str) else each
        for name, each in parameters.items()
    }


def _player(given: dict[str, str], plan: Plan, topics: list[str]) -> Node:
    """It waits for the nodes, which take seconds to become active."""
    listeners = {each: sum(each in node.remappings.values() for node in plan.nodes) for each in topics}
    awaited = [f'{topic}={count}' for topic, count in listeners.items() if count]
    looping = ['--loop'] if given['loop'].lower() in ('true', '1') else []
    return Node(
        package='robust_perception',
        executable='robust-perception',
        arguments=['play', given['bag'], '--rate', given['rate'], *looping, '--wait-for', *awaited],
        output='screen',
    )
