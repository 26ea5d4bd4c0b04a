"""The scan_registration node, and RViz if asked for."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

TOPICS = ('points', 'imu', 'map', 'initialpose')
# Typed, because ROS keeps the parameter file's value when an override of it arrives as text.
SHORTCUTS = {
    'reference': str,
    'map_file': str,
    'base_frame': str,
    'method': str,
    'voxel': float,
    'noise_bound': float,
}


def generate_launch_description():
    config = Path(get_package_share_directory('robust_perception'), 'config')
    arguments = [
        ('namespace', '', 'The namespace of the node and its topics'),
        ('params_file', str(config / 'scan_registration.yaml'), 'The parameter file'),
        ('use_sim_time', 'false', 'Follow /clock, as when a bag plays'),
        ('rviz', 'false', 'Start RViz'),
        ('rviz_config', str(config / 'scan_registration.rviz'), 'The RViz configuration'),
        *((topic, topic, f'The topic to take as `{topic}`') for topic in TOPICS),
        *((name, '', f'If given, overrides the parameter `{name}`') for name in SHORTCUTS),
    ]
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in arguments
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])


def nodes(context):
    def value(name):
        return LaunchConfiguration(name).perform(context)

    # launch_ros would only warn, and run the node on its defaults.
    if not Path(value('params_file')).is_file():
        raise FileNotFoundError(f'params_file {value("params_file")} is not a file')
    clock = {'use_sim_time': ParameterValue(LaunchConfiguration('use_sim_time'), value_type=bool)}
    overrides = {
        name: ParameterValue(LaunchConfiguration(name), value_type=kind)
        for name, kind in SHORTCUTS.items()
        if value(name)
    }
    remappings = [(topic, value(topic)) for topic in TOPICS]
    registration = Node(
        package='robust_perception',
        executable='scan_registration_node',
        namespace=value('namespace'),
        parameters=[value('params_file'), clock | overrides],
        remappings=remappings,
        output='screen',
    )
    rviz = Node(
        package='rviz2',
        executable='rviz2',
        namespace=value('namespace'),
        arguments=['-d', value('rviz_config'), *(['-f', 'map'] if value('reference') == 'map' else [])],
        parameters=[clock],
        remappings=remappings,
        condition=IfCondition(LaunchConfiguration('rviz')),
    )
    return [registration, rviz]
