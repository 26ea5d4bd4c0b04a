"""Which nodes the launch files start, with which parameters and topics. Importing this needs no ROS."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.bags.reader import Topic
from robust_perception.io.map_database import SUFFIX, is_map_database
from robust_perception.io.matches.columns import require_image_model
from robust_perception.parameters.values import ALL_KINDS, ChainValues, name_within, settings_from
from robust_perception.replay.sources import (
    NONE,
    choose_sources,
    input_name,
    kind_of,
    topic_list,
    unused_fixes,
)
from robust_perception.settings import Declaration

SHORTCUTS = {
    'voxel': ['scan_registration', 'place_matching'],
    'base_frame': ['scan_registration', 'place_matching'],
    'robot': ['place_matching'],
    'state_file': ['loop_closure'],
    'map_file': ['scan_registration'],
    'map_database': ['place_matching', 'loop_closure'],
}
CAMERA_NODES = 'image_matching', 'match_estimation'
CAMERA_SHORTCUTS = 'rectified', 'base_frame', 'odom_frame', 'features'
# loop_closure has these names too, and means something else by them.
_TWO_MEANINGS = 'noise_bound', 'noise_range', 'keyframe_distance'
_NO_PARAMETERS: Mapping[str, str] = MappingProxyType({})
_TAKING_SCANS = {'scan_registration', 'place_matching'}
_SHOWN = 'loop_closure/path', 'loop_closure/markers'
_OF_THE_TEAM = 'keyframes', 'odometry_edges', 'loop_candidates', 'loop_closure/poses', *_SHOWN
# Recorded topics that would pass for the nodes' outputs, or for inputs that were not chosen.
_IN_THE_WAY = re.compile(
    r'(scan_registration|place_matching|loop_closure)/\w+'
    r'|imu|fix|keyframes|odometry_edges|loop_candidates|pose_graph|map_graph'
)
_RATE = Declaration(1.0, 'Times as fast as recorded.', low=1e-6)
_Assigned = dict[tuple[str, str], Any]
"""Values by node and parameter."""
OdometryCheck = Callable[[dict[str, Topic], Any], str]
"""Given a bag's sources and the settings of place_matching, why its odometry is of no use."""


class PlannedNode(NamedTuple):
    name: str
    parameters: dict[str, Any]
    remappings: dict[str, str]

    def settings(self) -> Any:
        return settings_from(self.name, self.parameters)


class Plan(NamedTuple):
    namespace: str
    nodes: list[PlannedNode]
    map_frame: str
    """The fixed frame of RViz. Empty keeps that of its configuration."""
    shown: dict[str, str]
    """The remappings of RViz."""
    warnings: list[str]


def plan_chain(arguments: Mapping[str, str], parameters: Mapping[str, str] = _NO_PARAMETERS) -> Plan:
    """From the launch arguments. `odom` aids the scans, and with a `map_file` they are localised.

    `parameters` are by `[NODE:]NAME`, as they were typed.
    """
    values, namespace = ChainValues(), arguments.get('namespace') or arguments.get('robot', '')
    _read_common(values, arguments, namespace)
    own_odom = _own_odom(arguments)
    for name, nodes in SHORTCUTS.items():
        if arguments.get(name):
            values.set_text(nodes, name, arguments[name])
    scans = values.values['scan_registration']
    if arguments.get('map_file'):
        scans['reference'] = 'map'
    count = 1 if scans.get('reference') == 'map' else 2 if values.settings('place_matching').robot else 3
    assigned = _assign(values, list(values.values)[:count], parameters)
    robot = values.settings('place_matching').robot
    if robot and not namespace:
        namespace = robot  # The parameter file has named it.
    if arguments.get('nav2') or values.settings('place_matching').nav2:
        nav2 = not arguments.get('nav2') or flag(arguments, 'nav2')
        scans['nav2'] = values.values['place_matching']['nav2'] = nav2
    shown = _choose_sensor(values, arguments)
    inputs = shown | {'imu': arguments.get('imu') or 'imu'}
    registration = PlannedNode('scan_registration', scans, inputs)
    odom = {'odom': own_odom} if own_odom else {}
    if scans.get('reference') == 'map':
        if arguments.get('map_database'):
            raise InputError('map_database extends a map, and map_file only localises: choose one')
        inputs |= odom | _fixes(values, 'scan_registration', arguments)
        scans['use_odom'], registration = bool(own_odom), registration._replace(remappings=inputs)
        _check_grid(registration)
        _check_kept(assigned, [registration])
        return Plan(namespace, [registration], registration.settings().map_frame, shown, values.warnings)

    _share_database(values)
    team = {topic: name_within(arguments.get('team', ''), topic) for topic in _OF_THE_TEAM if robot}
    if robot and scans.get('odom_frame', 'odom') == 'odom':
        scans['odom_frame'] = f'{robot}/odom'  # TF is shared, so each robot needs a name of its own.
    if robot and arguments.get('state_file'):
        raise InputError("state_file belongs to the team's loop_closure, which loop_closure.launch.py starts")
    if robot and arguments.get('fix', '') not in ('', 'fix', NONE):
        raise InputError("a team's graph takes no fixes, since a fix does not say whose it is")
    scans['use_odom'] = bool(own_odom)
    if own_odom and not scans.get('base_frame') and (base := values.settings('place_matching').base_frame):
        scans['base_frame'] = base
    to_places = shown | odom | team
    planned = [registration._replace(remappings=inputs | odom)]
    planned.append(PlannedNode('place_matching', values.values['place_matching'], to_places))
    if not robot:
        planned.append(
            PlannedNode(
                'loop_closure',
                values.values['loop_closure'],
                odom | _fixes(values, 'loop_closure', arguments),
            )
        )
    _check_kept(assigned, planned)
    return Plan(namespace, planned, values.settings('loop_closure').map_frame, shown | team, values.warnings)


def plan_bag(
    arguments: Mapping[str, str],
    topics: Mapping[str, Topic],
    check_odometry: OdometryCheck = lambda *_: '',
    parameters: Mapping[str, str] = _NO_PARAMETERS,
) -> tuple[Plan, list[str]]:
    """The nodes for a bag with these topics, and the arguments of the program that plays it."""
    wanted = {name: arguments.get(name) for name in ('points', 'scan', 'odom', 'imu', 'fix')}
    several = sum(kind_of(each) == 'Odometry' for each in topics.values()) > 1
    if arguments.get('map_file') and several and not wanted['odom'] and '/odom' not in topics:
        wanted['odom'] = NONE  # Localising needs none, and TF has the one that counts.
    sources = choose_sources(topics, wanted, '{}:={}'.format)
    if 'points' not in sources:
        raise InputError(f'{arguments["bag"]} has no scans: start loop_closure.launch.py, and play it')
    chosen = {name: sources[name].name if name in sources else '' for name in wanted}
    lidars = [topic.name for name, topic in sources.items() if name.startswith('points')]
    sensor = input_name('points', sources['points'])
    plan = plan_chain({**arguments, **chosen, 'points': '', sensor: ','.join(lidars)}, parameters)
    plan.warnings.extend(unused_fixes(topics, wanted['fix'], '{}:={}'.format))
    first = plan.nodes[0]
    found_odom = len(plan.nodes) > 1 and first.parameters.get('use_odom') and not wanted['odom']
    if found_odom and (why := check_odometry(sources, plan.nodes[1].settings())):
        plan, playing = plan_bag({**arguments, 'odom': NONE}, topics, parameters=parameters)
        return plan._replace(warnings=[*plan.warnings, why]), playing
    if first.parameters.get('reference') == 'map' and '/tf' not in topics and 'odom' not in sources:
        if any(name.rpartition(':')[2] == 'odom_frame' for name in parameters):
            raise InputError('odom_frame has no effect, as the bag has neither /tf nor odometry')
        first.parameters['odom_frame'] = ''  # Nothing would link odom to the base.

    prefix = name_within(plan.namespace, '')
    in_the_way = {name for name in topics if _IN_THE_WAY.fullmatch(name.removeprefix(prefix))}
    played = [name for name in topics if name in chosen.values() or name not in in_the_way]
    # By name, as RViz listens too, and is there long before the nodes are active.
    heard = [*lidars, *filter(None, [first.remappings.get('odom')])]
    awaited = [f'{topic}={prefix}{first.name}' for topic in heard]
    rate = _RATE.checked('rate', arguments.get('rate'))
    options = [f'--rate={rate}', *(['--loop'] if flag(arguments, 'loop') else [])]
    return plan, ['play', arguments['bag'], *options, '--topics', *played, '--wait-for', *awaited]


def plan_node(
    name: str,
    arguments: Mapping[str, str],
    topics: Sequence[str],
    overrides: Mapping[str, str],
    parameters: Mapping[str, str] = _NO_PARAMETERS,
) -> Plan:
    """One node on its own. `overrides` are the parameters that its launch file sets, as text."""
    values, namespace = ChainValues([name]), arguments.get('namespace', '')
    _read_common(values, arguments, namespace)
    assigned = _assign(values, [name], parameters)
    for parameter, text in overrides.items():
        values.set_text([name], parameter, text)
    remappings = {topic: arguments.get(topic) or topic for topic in topics}
    if 'fix' in topics:
        remappings |= _fixes(values, name, arguments)
    if name in _TAKING_SCANS:
        remappings |= _choose_sensor(values, arguments)
    if name == 'scan_registration' and _own_odom(arguments):
        values.values[name]['use_odom'], remappings['odom'] = True, arguments['odom']
    settings = values.settings(name)
    frame = arguments.get('fixed_frame') or getattr(settings, 'map_frame', '')
    if name == 'scan_registration' and settings.reference != 'map':
        frame = settings.world_frame
    node = PlannedNode(name, values.values[name], remappings)
    if name == 'scan_registration' and settings.reference == 'map':
        _check_grid(node)
    _check_kept(assigned, [node])
    return Plan(namespace, [node], frame, remappings, values.warnings)


def plan_camera(arguments: Mapping[str, str], parameters: Mapping[str, str] = _NO_PARAMETERS) -> Plan:
    """The nodes from images to a pose."""
    values, namespace = ChainValues(CAMERA_NODES), arguments.get('namespace', '')
    _read_common(values, arguments, namespace)
    for name in ('model', *CAMERA_SHORTCUTS):
        if arguments.get(name):
            values.set_text(list(values.values), name, arguments[name])
    assigned = _assign(values, CAMERA_NODES, parameters)
    images, matches = values.values.values()
    if matches.get('model', 'rigid') == 'rigid' and not arguments.get('model'):  # The node's own default.
        matches['model'] = 'absolute_pose' if arguments.get('depth') else 'essential'
    require_image_model(matches['model'])
    if matches['model'] == 'absolute_pose' and not arguments.get('depth'):
        raise InputError('the model absolute_pose needs depth:=TOPIC')
    topics = {topic: arguments.get(topic) or topic for topic in ('camera_info', 'image', 'depth')}
    nodes = [
        PlannedNode('match_estimation', matches, {'camera_info': topics['camera_info']}),
        PlannedNode('image_matching', images, topics),
    ]
    _check_kept(assigned, nodes)
    return Plan(namespace, nodes, nodes[1].settings().odom_frame, {}, values.warnings)


def mapping_arguments(nodes: Sequence[PlannedNode]) -> list[str]:
    """Those of `mapping_node`, which runs these nodes on one SLAM system."""
    return [word for node in nodes for word in (node.name, *ros_arguments(node))]


def ros_arguments(node: PlannedNode) -> list[str]:
    """What follows `--ros-args`. JSON quotes all text: launch_ros would let ROS take a frame y for true."""
    defaults = {name: each.default for name, each in ALL_KINDS[node.name].declarations().items()}
    words = [word for old, new in node.remappings.items() if old != new for word in ('-r', f'{old}:={new}')]
    for name, value in node.parameters.items():
        if value != defaults.get(name):
            words += ['-p', f'{name}:={json.dumps(value, ensure_ascii=False)}']
    return words


def flag(arguments: Mapping[str, str], name: str) -> bool:
    """A launch argument that is true or false, spelled as launch's own conditions take it."""
    text = arguments.get(name, 'false')
    if text.lower() not in ('true', '1', 'false', '0'):
        raise InputError(f'{name} must be true or false, not {text!r}')
    return text.lower() in ('true', '1')


def _assign(values: ChainValues, started: Sequence[str], parameters: Mapping[str, str]) -> _Assigned:
    """A bare name goes to each started node that has it, and one with its node wins over that."""
    assigned: _Assigned = {}
    for target in sorted(parameters, key=lambda each: ':' in each):
        named, _, name = target.rpartition(':')
        nodes = [each for each in started if named in ('', each) and name in ALL_KINDS[each].declarations()]
        if not nodes:
            raise InputError(f'{target} has no effect, as only {" and ".join(started)} will be started')
        if name in _TWO_MEANINGS and 'loop_closure' in nodes[1:]:
            choices = ', '.join(f'{node}:{name}:=' for node in nodes)
            raise InputError(f'{name} means something else to each node: choose from {choices}')
        try:
            values.set_text(nodes, name, parameters[target])
        except InputError as error:
            hint = f'. NODE:{name}:= sets it for one node' * (len(nodes) > 1)
            raise InputError(f'{error}{hint}') from None
        assigned |= {(node, name): values.values[node][name] for node in nodes}
    return assigned


def _check_kept(assigned: _Assigned, nodes: Sequence[PlannedNode]) -> None:
    """The other arguments choose the nodes, and set some of their parameters."""
    planned = {node.name: node.parameters for node in nodes}
    for (node, name), value in assigned.items():
        if node not in planned:
            raise InputError(f'{name} of {node} has no effect, as that node will not be started')
        if (used := planned[node][name]) != value:
            raise InputError(f'{name} of {node} has no effect, as the other arguments make it {used!r}')


def _own_odom(arguments: Mapping[str, str]) -> str:
    return '' if arguments.get('odom') == NONE else arguments.get('odom', '')


def _fixes(values: ChainValues, node: str, arguments: Mapping[str, str]) -> dict[str, str]:
    """The node's remapping for `fix:=`."""
    if (topic := arguments.get('fix') or 'fix') != NONE:
        return {'fix': topic}
    values.values[node]['use_fixes'] = False
    return {'fix': 'fix'}


def _share_database(values: ChainValues) -> None:
    """Both nodes need the same one. A state file has no keyframes, so a database goes beside it."""
    places, loops = (values.settings(node) for node in SHORTCUTS['map_database'])
    if len(names := {places.map_database, loops.map_database} - {''}) > 1:
        raise InputError('place_matching and loop_closure must have the same map_database')
    if names and places.robot:
        raise InputError('a robot of a team cannot have a map_database')
    if names or (loops.state_file and not places.robot):
        name = names.pop() if names else f'{loops.state_file}{SUFFIX}'
        values.set_text(SHORTCUTS['map_database'], 'map_database', name)


def _check_grid(localiser: PlannedNode) -> None:
    settings = localiser.settings()
    if settings.nav2 and not is_map_database(settings.map_file):
        raise InputError('nav2 needs a map.db as map_file, since a bare cloud has no rays to draw a grid by')


def _choose_sensor(values: ChainValues, arguments: Mapping[str, str]) -> dict[str, str]:
    """Sets the nodes' parameters for `points:=` or `scan:=`, and returns the remappings."""
    clouds, lasers = (topic_list(arguments.get(each, '')) for each in ('points', 'scan'))
    clouds, lasers = clouds * (clouds != ['points']), lasers * (lasers != [NONE])
    if clouds and lasers:
        raise InputError('choose either points:=TOPIC or scan:=TOPIC, not both')
    sensor = 'scan' if lasers else 'points'
    first, *more = lasers or clouds or ['points']
    if more:
        if 'scan_registration' not in values.values:
            raise InputError('only scan_registration merges several LiDARs: start mapping.launch.py')
        values.values['scan_registration']['more_points'] = ','.join(more)
    if clouds or lasers or arguments.get('scan') == NONE:
        for node in values.values.keys() & _TAKING_SCANS:
            values.values[node]['sensor'] = sensor
    return {'points': 'points', sensor: first}


def _read_common(values: ChainValues, arguments: Mapping[str, str], namespace: str) -> None:
    if arguments.get('params_file'):
        values.read(arguments['params_file'], namespace)
    if 'use_sim_time' not in arguments:
        return
    # Parameters that were dumped while a bag played must not make a robot wait for /clock.
    simulated = flag(arguments, 'use_sim_time')
    if not simulated and any(each.get('use_sim_time') for each in values.values.values()):
        values.warnings.append("the parameter file's use_sim_time is ignored: pass use_sim_time:=true for it")
    for each in values.values.values():
        each['use_sim_time'] = simulated
