"""What the launch files share."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.launch_description import LaunchDescription
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

Argument = tuple[str, str | None, str]
"""A name, a default (None if it is required) and a description."""
Value = Callable[[str], str]
"""Reads a launch argument."""
Remappings = Sequence[tuple[str, str]]


def described(
    parameters: str, view: str, arguments: Sequence[Argument], actions: Callable[[Value], list[Any]]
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

    def act(context: Any) -> list[Any]:
        def value(argument: str) -> str:
            return LaunchConfiguration(argument).perform(context)

        # launch_ros would only warn, and run the node on its defaults.
        if not Path(value('params_file')).is_file():
            raise FileNotFoundError(f'params_file {value("params_file")} is not a file')
        return actions(value)

    declarations = {
        name: DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in [*common, *arguments]
    }
    return LaunchDescription([*declarations.values(), OpaqueFunction(function=act)])


def our_node(name: str, namespace: str, parameters: list[Any], remappings: Remappings) -> Node:
    return Node(
        package='robust_perception',
        executable=f'{name}_node',
        namespace=namespace,
        parameters=[*parameters, _clock()],
        remappings=list(remappings),
        output='screen',
    )


def rviz(value: Value, namespace: str, arguments: Sequence[str], remappings: Remappings) -> Node:
    return Node(
        package='rviz2',
        executable='rviz2',
        namespace=namespace,
        arguments=['-d', value('rviz_config'), *arguments],
        parameters=[_clock()],
        remappings=list(remappings),
        condition=IfCondition(LaunchConfiguration('rviz')),
    )


def node_launch(
    name: str,
    topics: Sequence[str],
    shortcuts: Mapping[str, type],
    rviz_arguments: Callable[[Value], list[str]],
    more_arguments: Sequence[Argument] = (),
    fixed: Callable[[Value], dict[str, Any]] = lambda value: {},
) -> LaunchDescription:
    """One node, and RViz if asked for. `fixed` gives parameters that win over the file and the shortcuts.

    The shortcuts are typed, because ROS keeps the parameter file's value when an override arrives as text.
    """
    arguments = [
        *((topic, topic, f'The topic to take as `{topic}`') for topic in topics),
        *((each, '', f'If given, overrides the parameter `{each}`') for each in shortcuts),
        *more_arguments,
    ]

    def actions(value: Value) -> list[Node]:
        overrides = {
            each: ParameterValue(LaunchConfiguration(each), value_type=kind)
            for each, kind in shortcuts.items()
            if value(each)
        }
        namespace, remappings = value('namespace'), [(topic, value(topic)) for topic in topics]
        return [
            our_node(name, namespace, [value('params_file'), overrides | fixed(value)], remappings),
            rviz(value, namespace, rviz_arguments(value), remappings),
        ]

    return described(name, name, arguments, actions)


def _clock() -> dict[str, ParameterValue]:
    return {'use_sim_time': ParameterValue(LaunchConfiguration('use_sim_time'), value_type=bool)}
