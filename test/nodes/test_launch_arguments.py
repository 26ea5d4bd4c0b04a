"""An argument that is passed to a launch file takes effect, or is refused."""

import pytest
import yaml

from robust_perception.errors import InputError
from robust_perception.io.bags.reader import Topic
from robust_perception.nodes.launching.arguments import given_of, void_warnings
from robust_perception.nodes.launching.plan import CAMERA_NODES, plan_bag, plan_camera, plan_chain, plan_node
from robust_perception.parameters.values import KINDS

COMMON = {'namespace': '', 'params_file': '', 'rviz': 'false', 'rviz_config': 'own.rviz'}
TOPICS = {
    'scan_registration': ('points', 'fix', 'map', 'initialpose'),
    'loop_closure': ('odom', 'fix'),
    'match_estimation': ('camera_info', 'source_camera_info'),
}
OF_CHAIN = dict.fromkeys(('odom', 'robot', 'state_file', 'nav2'), '') | {
    'team': '/',
    'imu': 'imu',
    'fix': 'fix',
}


def launch(file, line, inherited=(), typed=True):
    """The nodes by name and the warnings, from part of that file's arguments."""
    passed = dict(each.split(':=') for each in line.split())
    nodes, own = {
        'mapping': (KINDS, OF_CHAIN),
        'bag': (KINDS, OF_CHAIN | {'bag': 'b', 'map_file': '', 'imu': '', 'fix': ''}),
        'camera': (CAMERA_NODES, {'depth': '', 'odom_frame': ''}),
    }.get(file) or ([file], {'odom': ''} | {each: each for each in TOPICS[file]})
    defaults = COMMON | own
    given = given_of(defaults | dict(inherited) | passed, defaults, nodes, list(passed), line.split() * typed)
    if file == 'bag':
        topics = {'/velo': Topic('/velo', 'sensor_msgs/msg/PointCloud2', 1, False)}
        plan = plan_bag(given.arguments, topics, parameters=given.parameters)[0]
    elif file in TOPICS:
        plan = plan_node(file, given.arguments, TOPICS[file], {}, given.parameters)
    else:
        plan = (plan_chain if file == 'mapping' else plan_camera)(given.arguments, given.parameters)
    return {node.name: node for node in plan.nodes}, void_warnings(plan, given)


def values(name, *arguments):
    return [getattr(node.settings(), name, None) for node in launch(*arguments)[0].values()]


@pytest.mark.parametrize(
    ('file', 'line', 'name', 'expected'),
    [
        ('mapping', 'method:=gnc_mint', 'method', ['gnc_mint'] * 3),
        ('bag', 'method:=gnc_mint', 'method', ['gnc_mint'] * 3),
        ('mapping', 'loop_closure:method:=greedy method:=gnc_gm', 'method', ['gnc_gm', 'gnc_gm', 'greedy']),
        ('mapping', 'robot:=r1 method:=ransac', 'method', ['ransac'] * 2),
        ('mapping', 'loop_closure:noise_bound:=3', 'noise_bound', [0, 0, 3]),
        ('mapping', 'max_conflict:=0.3', 'max_conflict', [0.3, 0.3, None]),
        ('bag', 'map_file:=map.db noise_bound:=0.5', 'noise_bound', [0.5]),
        ('camera', 'keypoints:=200 method:=ransac', 'keypoints', [None, 200]),
        ('scan_registration', 'reference:=map map:=/site initialpose:=/hint', 'reference', ['map']),
        ('scan_registration', 'odom:=none fix:=none', 'use_odom', [False]),
        (
            'match_estimation',
            'model:=essential two_cameras:=true source_camera_info:=/a',
            'two_cameras',
            [True],
        ),
    ],
)
def test_a_parameter_reaches_each_started_node_that_has_it(file, line, name, expected):
    assert values(name, file, line) == expected


def test_an_imu_is_heard_beside_odometry():
    nodes, warnings = launch('mapping', 'odom:=/wheels imu:=/gyro')
    assert (nodes['scan_registration'].remappings['imu'], warnings) == ('/gyro', [])


def test_nav2_overrides_the_parameter_file_both_ways(tmp_path):
    path = tmp_path / 'p.yaml'
    path.write_text(yaml.safe_dump({'place_matching': {'ros__parameters': {'nav2': True}}}))
    assert values('nav2', 'mapping', f'params_file:={path}') == [True, True, None]
    assert values('nav2', 'mapping', f'params_file:={path} nav2:=false') == [False, False, None]
    assert values('nav2', 'mapping', 'nav2:=1') == [True, True, None]


@pytest.mark.parametrize(
    ('file', 'line', 'cause'),
    [
        ('mapping', 'metod:=gnc_mint', "unknown argument 'metod': did you mean 'method'"),
        ('mapping', 'loop_closure:voxel:=1', "unknown argument 'loop_closure:voxel'"),
        ('loop_closure', 'voxel:=1', 'and the parameters of loop_closure$'),
        ('mapping', 'method:=ransac', 'method of loop_closure must be .* NODE:method:= sets it for one'),
        ('mapping', 'noise_bound:=1', 'means something else to each node: .* loop_closure:noise_bound:='),
        ('mapping', 'robot:=r1 max_held:=5', 'only scan_registration and place_matching will be started'),
        ('mapping', 'reference:=map drift:=1', 'drift of place_matching has no effect'),
        ('mapping', 'use_odom:=true', 'the other arguments make it False'),
        ('mapping', 'team:=fleet', 'team:=fleet has no effect without robot'),
        ('mapping', 'map_file:=map.db', 'without reference:=map'),
        ('mapping', 'fix:=/gps use_fixes:=false', 'use_fixes is false'),
        ('mapping', 'rviz_config:=other.rviz', 'without rviz:=true'),
        ('bag', 'map_file:=map.db state_file:=a', 'while localising'),
        ('bag', 'map_file:=map.db odom_frame:=wheels', 'neither /tf nor odometry'),
        ('scan_registration', 'fix:=/gps', 'without reference:=map'),
        ('scan_registration', 'initialpose:=/hint', 'without reference:=map'),
        ('scan_registration', 'odom:=/wheels use_odom:=false', 'make it True'),
        ('camera', 'odom_frame:=world', 'without depth'),
        ('match_estimation', 'camera_info:=/info', 'with the model rigid'),
        ('match_estimation', 'model:=essential source_camera_info:=/a', 'without two_cameras'),
    ],
)
def test_an_argument_that_cannot_take_effect_is_refused(file, line, cause):
    with pytest.raises(InputError, match=cause):
        launch(file, line)


def test_an_including_files_own_configurations_are_left_alone():
    inherited = {'world': 'a.sdf', 'method': 'its_own', 'team': 'blue', 'odom': '/wheels'}
    nodes, warnings = launch('mapping', 'launch-prefix:=nice', inherited)
    assert [node.settings().method for node in nodes.values()] == ['auto'] * 3
    assert (nodes['loop_closure'].remappings['odom'], warnings) == ('/wheels', [])


def test_an_including_file_may_pass_what_only_another_of_its_modes_needs():
    _, warnings = launch('mapping', 'rviz_config:=other.rviz team:=/', typed=False)
    assert warnings == ['rviz_config:=other.rviz has no effect without rviz:=true']


def test_only_what_the_including_action_passes_counts_as_passed(monkeypatch, tmp_path):
    pytest.importorskip('launch_ros', reason='needs a ROS installation')
    from launch import LaunchDescription, LaunchDescriptionSource, LaunchService, actions

    from robust_perception.nodes.launching.including import passed_names

    monkeypatch.setenv('ROS_LOG_DIR', str(tmp_path))
    seen = []
    inner = LaunchDescription(
        [actions.OpaqueFunction(function=lambda it: seen.append(passed_names(it, inner)))]
    )

    def include(description, **arguments):
        source = LaunchDescriptionSource(description)
        return actions.IncludeLaunchDescription(source, launch_arguments=arguments.items())

    late = actions.OpaqueFunction(function=lambda _: [include(inner, late='1')])
    outer = LaunchDescription([include(inner, own='1'), include(inner), late, inner])
    service = LaunchService()
    service.include_launch_description(LaunchDescription([include(outer, outer='1')]))
    assert (service.run(), seen) == (0, [['own'], [], ['late'], []])
