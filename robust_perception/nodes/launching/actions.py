"""What the launch files share. All is checked first, since launch abandons its nodes after an exception."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from rclpy.exceptions import InvalidTopicNameException
from rclpy.validate_topic_name import validate_topic_name

from robust_perception.errors import InputError
from robust_perception.nodes.launching.arguments import Given, given_of, void_warnings
from robust_perception.nodes.launching.including import passed_names
from robust_perception.nodes.launching.plan import Plan, flag, mapping_arguments, plan_node, ros_arguments
from robust_perception.parameters.values import KINDS
from robust_perception.slam.map.recorder import earlier_runs

Argument = tuple[str, str | None, str]
"""A name, a default (None if it is required) and a description."""

SCAN: Argument = 'scan', '', "The topic of a 2D laser's scans, in the place of `points`"


def described(
    nodes: Collection[str],
    parameters: str,
    view: str,
    arguments: Sequence[Argument],
    actions: Callable[[Given], list[Any]],
) -> LaunchDescription:
    """With the arguments that every launch file has. `parameters` and `view` name files in config/."""
    config = Path(get_package_share_directory('robust_perception'), 'config')
    common: list[Argument] = [
        ('namespace', '', 'The namespace of the nodes and their topics'),
        ('params_file', str(config / f'{parameters}.yaml'), 'The parameter file'),
        ('use_sim_time', 'false', 'Follow /clock, as when a bag plays'),
        ('rviz', 'false', 'Start RViz'),
        ('rviz_config', str(config / f'{view}.rviz'), 'The RViz configuration'),
    ]
    declared = {name: (default, meaning) for name, default, meaning in [*common, *arguments]}
    defaults = {name: default for name, (default, _) in declared.items()}
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=meaning)
        for name, (default, meaning) in declared.items()
    ]

    def act(context: Any) -> list[Any]:
        passed = passed_names(context, description)
        return actions(given_of(context.launch_configurations, defaults, nodes, passed, context.argv))

    description = LaunchDescription([*declarations, OpaqueFunction(function=act)])
    return description


def planned_actions(plan: Plan, given: Given) -> list[Any]:
    """The nodes, and RViz if asked for."""
    warnings, arguments = [*plan.warnings, *void_warnings(plan, given)], given.arguments
    if arguments.get('map_file') and not Path(arguments['map_file']).is_file():
        raise InputError(f'map_file {arguments["map_file"]} is not a file')
    for name in {node.parameters.get('map_database') for node in plan.nodes} - {None, ''}:
        earlier_runs(str(name), with_keyframes=False)
    for name, topic in (pair for node in plan.nodes for pair in node.remappings.items()):
        try:
            validate_topic_name(topic)
        except InvalidTopicNameException as error:
            raise InputError(f'{name}:={topic} is not a ROS 2 topic. {error}') from None
    start = partial(Node, package='robust_perception', namespace=plan.namespace, output='screen')
    if len(plan.nodes) > 1 and plan.nodes[0].name in KINDS:
        processes = [start(executable='mapping_node', arguments=mapping_arguments(plan.nodes))]
    else:
        processes = [start(executable=f'{n.name}_node', ros_arguments=ros_arguments(n)) for n in plan.nodes]
    viewer = [_rviz(plan, arguments['rviz_config'])] if flag(arguments, 'rviz') else []
    return [*(LogInfo(msg=f'warning: {each}') for each in warnings), *processes, *viewer]


def node_launch(
    name: str,
    topics: Sequence[str],
    shortcuts: Sequence[str],
    more_arguments: Sequence[Argument] = (),
    fixed: Callable[[Mapping[str, str]], Mapping[str, str]] = lambda arguments: {},
) -> LaunchDescription:
    """One node, and RViz if asked for. `fixed` gives parameters that win over the file and the shortcuts."""
    arguments = [
        *((topic, topic, f'The topic to take as `{topic}`') for topic in topics),
        *((each, '', f'If given, overrides the parameter `{each}`') for each in shortcuts),
        *more_arguments,
    ]

    def actions(given: Given) -> list[Any]:
        texts = given.arguments
        overrides = {**{each: texts[each] for each in shortcuts if texts[each]}, **fixed(texts)}
        return planned_actions(plan_node(name, texts, topics, overrides, given.parameters), given)

    return described([name], name, name, arguments, actions)


def _rviz(plan: Plan, config: str) -> Node:
    try:
        get_package_share_directory('rviz2')
    except PackageNotFoundError:
        raise InputError('rviz:=true needs the ROS package rviz2, which is not installed') from None
    if not Path(config).is_file():
        raise InputError(f'rviz_config {config} is not a file')
    return Node(
        package='rviz2',
        executable='rviz2',
        namespace=plan.namespace,
        arguments=['-d', config, *(['-f', plan.map_frame] if plan.map_frame else [])],
        parameters=[{'use_sim_time': plan.nodes[0].parameters.get('use_sim_time', False)}],
        remappings=list(plan.shown.items()),
    )
