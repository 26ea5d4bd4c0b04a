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


def node_launch(
    name: str,
    topics: Sequence[str],
    shortcuts: Mapping[str, type],
    rviz_arguments: Callable[[Callable[[str], str]], list[str]],
    more_arguments: Sequence[tuple[str, str, str]] = (),
) -> LaunchDescription:
    """The node, and RViz if asked for. `rviz_arguments` gets a function that reads a launch argument.

    The shortcuts are typed, because ROS keeps the parameter file's value when an override arrives as text.
    """
    config = Path(get_package_share_directory('robust_perception'), 'config')
    arguments = [
        ('namespace', '', 'The namespace of the node and its topics'),
        ('params_file', str(config / f'{name}.yaml'), 'The parameter file'),
        ('use_sim_time', 'false', 'Follow /clock, as when a bag plays'),
        ('rviz', 'false', 'Start RViz'),
        ('rviz_config', str(config / f'{name}.rviz'), 'The RViz configuration'),
        *more_arguments,
        *((topic, topic, f'The topic to take as `{topic}`') for topic in topics),
        *((each, '', f'If given, overrides the parameter `{each}`') for each in shortcuts),
    ]

    def nodes(context: Any) -> list[Node]:
        def value(argument: str) -> str:
            return LaunchConfiguration(argument).perform(context)

        # launch_ros would only warn, and run the node on its defaults.
        if not Path(value('params_file')).is_file():
            raise FileNotFoundError(f'params_file {value("params_file")} is not a file')
        clock = {'use_sim_time': ParameterValue(LaunchConfiguration('use_sim_time'), value_type=bool)}
        overrides = {
            each: ParameterValue(LaunchConfiguration(each), value_type=kind)
            for each, kind in shortcuts.items()
            if value(each)
        }
        remappings = [(topic, value(topic)) for topic in topics]
        node = Node(
            package='robust_perception',
            executable=f'{name}_node',
            namespace=value('namespace'),
            parameters=[value('params_file'), clock | overrides],
            remappings=remappings,
            output='screen',
        )
        rviz = Node(
            package='rviz2',
            executable='rviz2',
            namespace=value('namespace'),
            arguments=['-d', value('rviz_config'), *rviz_arguments(value)],
            parameters=[clock],
            remappings=remappings,
            condition=IfCondition(LaunchConfiguration('rviz')),
        )
        return [node, rviz]

    declarations = [
        DeclareLaunchArgument(argument, default_value=default, description=description)
        for argument, default, description in arguments
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])
