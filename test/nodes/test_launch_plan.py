"""What the launch files start, and with which parameters."""

from pathlib import Path

import pytest
import yaml

from robust_perception.errors import InputError
from robust_perception.io.bags.reader import Topic
from robust_perception.nodes.launching.plan import (
    mapping_arguments,
    plan_bag,
    plan_camera,
    plan_chain,
    plan_node,
    ros_arguments,
)
from robust_perception.parameters.values import ALL_KINDS, KINDS, ChainValues

CONFIG = Path(__file__).resolve().parents[2] / 'config'
CLOUD, ODOMETRY = 'sensor_msgs/msg/PointCloud2', 'nav_msgs/msg/Odometry'


@pytest.fixture
def file(tmp_path):
    def write(sections):
        content = {node: {'ros__parameters': values} for node, values in sections.items()}
        (tmp_path / 'p.yaml').write_text(yaml.safe_dump(content, sort_keys=False))
        return str(tmp_path / 'p.yaml')

    return write


def read(path, namespace=''):
    values = ChainValues()
    values.read(path, namespace)
    return values


def recorded(**types):
    return {f'/{name}': Topic(f'/{name}', kind, 1, False) for name, kind in types.items()}


def test_the_shipped_files_hold_the_defaults():
    values = read(CONFIG / 'mapping.yaml', 'car')
    assert [values.settings(node) for node in KINDS] == [ChainValues().settings(node) for node in KINDS]
    assert values.warnings == []
    for name in ALL_KINDS:
        file = 'camera.yaml' if name == 'image_matching' else f'{name}.yaml'
        plan = plan_node(name, {'params_file': CONFIG / file}, ['odom'], {})
        assert (ros_arguments(plan.nodes[0]), plan.warnings) == ([], [])


def test_a_camera_gets_a_metric_model_with_depth_and_both_nodes_share_its_settings():
    given = {
        'params_file': CONFIG / 'camera.yaml',
        'image': '/left',
        'camera_info': '/info',
        'rectified': 'true',
    }
    matches, images = plan_camera(given | {'depth': '/depth', 'base_frame': 'base'}).nodes
    assert (matches.settings().model, matches.remappings) == ('absolute_pose', {'camera_info': '/info'})
    assert images.remappings == {'camera_info': '/info', 'image': '/left', 'depth': '/depth'}
    assert {(each.settings().rectified, each.settings().base_frame) for each in (matches, images)} == {
        (True, 'base')
    }
    assert plan_camera(given).nodes[0].settings().model == 'essential'
    for model, phrase in ('rigid', 'not rigid'), ('absolute_pose', 'needs depth'):
        with pytest.raises(InputError, match=phrase):
            plan_camera(given | {'model': model})


def test_a_wildcard_reaches_every_node_that_has_the_name_and_a_misspelling_is_named(file):
    values = read(
        file({'/**': {'voxel': 1, 'voxle': 2}, 'loop_closure': {'method': 'greedy'}, 'other': {'a': 1}})
    )
    assert [values.values[node].get('voxel') for node in KINDS] == [1.0, 1.0, None]
    assert [values.settings(node).method for node in KINDS] == ['auto', 'auto', 'greedy']
    assert [each.split(': ', 1)[1] for each in values.warnings] == [
        "unknown parameter 'voxle': did you mean 'voxel'?"
    ]


def test_a_copy_of_one_nodes_file_is_for_that_node_alone():
    values = read(CONFIG / 'loop_closure.yaml')
    assert [node for node in KINDS if 'keyframe_distance' in values.values[node]] == ['loop_closure']


def test_the_namespace_chooses_between_robots_and_a_lone_section_needs_none(file):
    sections = {'/a/place_matching': {'voxel': 1}, '/b/place_matching': {'voxel': 2}}
    assert read(file(sections), '/b').settings('place_matching').voxel == 2
    with pytest.raises(InputError, match='/a/place_matching and /b/place_matching'):
        read(file(sections))
    del sections['/b/place_matching']
    assert read(file(sections), 'c').settings('place_matching').voxel == 1


@pytest.mark.parametrize(
    ('sections', 'cause'),
    [
        ({'/**': {'voxel': '0,3'}}, "voxel of scan_registration must be a number from 0 up, not '0,3'"),
        ({'/**': {'odom_frame': None}}, 'odom_frame of scan_registration has no value'),
        ({'/**': {'use_sim_time': 'maybe'}}, 'must be true or false'),
        ({'scan_registation': {'voxel': 1}}, 'no parameters for scan_registration'),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(file, sections, cause):
    with pytest.raises(InputError, match=cause):
        read(file(sections))


def test_an_assignment_is_typed_by_the_declaration():
    values = ChainValues()
    for each in ('noise_bound:=1e-2', 'loop_closure:noise_bound:=3', 'base_frame:=1', 'noise_range:=[1, 2]'):
        values.assign(each)
    assert [values.settings(node).noise_bound for node in KINDS] == [0.01, 0.01, 3]
    assert (values.settings('place_matching').base_frame, values.values['loop_closure']['noise_range']) == (
        '1',
        (1, 2),
    )
    causes = {'voxel=1': 'not of the form', 'loop:voxel:=1': 'unknown node', 'voxel:=[': 'must be a number'}
    for each, cause in (causes | {'loop_closure:voxel:=1': 'unknown parameter'}).items():
        with pytest.raises(InputError, match=cause):
            values.assign(each)


def test_arguments_win_over_any_section_and_absent_ones_leave_it_alone(file):
    path = file({'/**': {'use_sim_time': True}, '/car/scan_registration': {'voxel': 1, 'map_frame': 'site'}})
    given = {'params_file': path, 'namespace': 'car', 'points': '/lidar'}
    overrides = {'voxel': '2', 'base_frame': 'y', 'odom_frame': '', 'reference': 'map'}
    plan = plan_node('scan_registration', given, ['points', 'imu'], overrides)
    assert ros_arguments(plan.nodes[0])[1::2] == [
        'points:=/lidar',
        'use_sim_time:=true',
        'voxel:=2.0',
        'map_frame:="site"',
        'base_frame:="y"',
        'odom_frame:=""',
        'reference:="map"',
        'sensor:="points"',
    ]
    assert plan.map_frame == 'site'


def test_a_file_tuned_on_a_bag_does_not_stop_a_robots_clock(file):
    plan = plan_chain({'params_file': file({'/**': {'use_sim_time': True}}), 'use_sim_time': 'false'})
    assert [each.parameters['use_sim_time'] for each in plan.nodes] == [False] * 3
    assert 'use_sim_time is ignored' in plan.warnings[0]


@pytest.mark.parametrize(
    ('odom', 'words'),
    [
        ('', 'scan_registration -p restart_after:=5 place_matching loop_closure'),
        ('none', 'scan_registration -p restart_after:=5 place_matching loop_closure'),
        (
            '/wheels',
            'scan_registration -r odom:=/wheels -p restart_after:=5 -p use_odom:=true '
            'place_matching -r odom:=/wheels loop_closure -r odom:=/wheels',
        ),
    ],
)
def test_the_scans_are_registered_and_odometry_aids_them(odom, words):
    assert mapping_arguments(plan_chain({'odom': odom}).nodes) == words.split()


def test_odometry_that_was_found_and_is_of_no_use_gives_way_to_the_scans():
    topics = recorded(scan=CLOUD, wheels=ODOMETRY)
    plan, playing = plan_bag({'bag': 'b'}, topics, lambda *_: 'useless')
    assert (plan.nodes[0].name, plan.warnings, playing[-1]) == (
        'scan_registration',
        ['useless'],
        '/scan=/scan_registration',
    )
    assert plan_bag({'bag': 'b', 'odom': 'wheels'}, topics, lambda *_: 'useless')[0].warnings == []


def test_a_robot_of_a_team_has_its_own_namespace_and_frame_and_no_loop_closure():
    plan = plan_chain({'robot': 'r1', 'team': 'fleet/'})
    scans, places = plan.nodes
    assert (plan.namespace, scans.parameters['odom_frame'], places.parameters['robot']) == (
        'r1',
        'r1/odom',
        'r1',
    )
    assert places.remappings['loop_candidates'] == '/fleet/loop_candidates'
    with pytest.raises(InputError, match='state_file belongs'):
        plan_chain({'robot': 'r1', 'state_file': 'a'})


def test_a_bag_waits_for_its_nodes_and_plays_none_of_their_recorded_outputs():
    outputs = {
        'scan_registration/odometry': ODOMETRY,
        'loop_candidates': ODOMETRY,
        'place_matching/map': CLOUD,
    }
    topics = recorded(scan=CLOUD, wheels=ODOMETRY, imu='sensor_msgs/msg/Imu', **outputs)
    _, playing = plan_bag({'bag': 'b', 'rate': '2', 'loop': 'True'}, topics)
    assert ' '.join(playing) == (
        'play b --rate=2.0 --loop --topics /scan /wheels /imu '
        '--wait-for /scan=/scan_registration /wheels=/scan_registration'
    )
    for imu, played in (('', True), ('none', False)):
        assert ('/imu' in plan_bag({'bag': 'b', 'odom': 'none', 'imu': imu}, topics)[1]) == played
    for given, cause in (({'rate': '0'}, 'rate must be'), ({'loop': 'maybe'}, 'loop must be')):
        with pytest.raises(InputError, match=cause):
            plan_bag({'bag': 'b', **given}, topics)
    with pytest.raises(InputError, match='b has no scans'):
        plan_bag({'bag': 'b'}, recorded(odom=ODOMETRY, loop_candidates=ODOMETRY))


@pytest.mark.parametrize(('more', 'frame'), [({}, ''), ({'tf': 'tf2_msgs/msg/TFMessage'}, None)])
def test_a_bag_is_localised_by_one_node_which_expects_odometry_only_if_there_is_tf(more, frame):
    topics = recorded(scan=CLOUD, left=ODOMETRY, right=ODOMETRY, **more)
    (node,) = plan_bag({'bag': 'b', 'map_file': 'map.pcd'}, topics)[0].nodes
    assert (node.parameters['reference'], node.parameters.get('odom_frame')) == ('map', frame)


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        ({'map_file': 'map.pcd', 'nav2': 'true'}, 'nav2 needs a map.db'),
        ({'map_file': 'map.db', 'map_database': 'map.db'}, 'choose one'),
        ({'robot': 'r1', 'map_database': 'map.db'}, 'a team cannot'),
    ],
)
def test_a_map_argument_that_cannot_take_effect_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        plan_chain(arguments)


def test_scan_chooses_the_laser_in_every_node():
    registration, places, _ = plan_chain({'points': 'points', 'scan': '/front,/rear'}).nodes
    assert (registration.remappings['scan'], registration.settings().more_points) == ('/front', '/rear')
    assert (registration.settings().sensor, places.settings().sensor) == ('scan', 'scan')
    [alone] = plan_node('place_matching', {'scan': '/front'}, ['points'], {}).nodes
    assert (alone.remappings['scan'], alone.settings().sensor) == ('/front', 'scan')
    assert [plan_chain({'points': each}).nodes[0].settings().sensor for each in ('points', '/velo')] == [
        'auto',
        'points',
    ]
    with pytest.raises(InputError, match='not both'):
        plan_chain({'points': '/velo', 'scan': '/front'})


def test_a_bag_gives_its_laser_if_that_is_asked_for_or_there_is_no_cloud():
    laser, arguments = recorded(base_scan='sensor_msgs/msg/LaserScan'), {'bag': 'b', 'rate': '1'}
    both = laser | recorded(velo=CLOUD)
    for topics, given, sensor, topic in (
        (laser, {}, 'scan', '/base_scan'),
        (both, {}, 'points', '/velo'),
        (both, {'scan': 'base_scan'}, 'scan', '/base_scan'),
    ):
        plan, playing = plan_bag(arguments | given, topics)
        assert (plan.nodes[0].settings().sensor, plan.nodes[0].remappings[sensor]) == (sensor, topic)
        assert playing[-1] == f'{topic}=/scan_registration'


def test_fixes_go_to_the_node_that_localises():
    topics = recorded(points=CLOUD, gps='sensor_msgs/msg/NavSatFix')
    (node,) = plan_bag({'bag': 'b', 'map_file': 'map.db'}, topics)[0].nodes
    assert (node.remappings['fix'], node.settings().use_fixes) == ('/gps', True)
    assert not plan_chain({'map_file': 'map.db', 'fix': 'none'}).nodes[0].settings().use_fixes
