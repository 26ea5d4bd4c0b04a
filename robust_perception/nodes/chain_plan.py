"""Which nodes the launch files start to map, and how they are wired. Importing this needs no ROS."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from robust_perception.errors import InputError
from robust_perception.nodes.chain_settings import ChainValues

SHORTCUTS = {
    'voxel': ['scan_registration', 'place_matching'],
    'base_frame': ['scan_registration', 'place_matching'],
    'robot': ['place_matching'],
    'state_file': ['loop_closure'],
    'map_file': ['scan_registration'],
}
_OF_THE_TEAM = 'keyframes', 'odometry_edges', 'loop_candidates', 'loop_closure/poses'
_SHOWN = 'loop_closure/path', 'loop_closure/markers'


class PlannedNode(NamedTuple):
    name: str
    parameters: dict[str, Any]
    remappings: dict[str, str]


class Plan(NamedTuple):
    namespace: str
    nodes: list[PlannedNode]
    map_frame: str
    shown: dict[str, str]
    """The remappings of RViz."""
    warnings: list[str]


def plan_chain(arguments: Mapping[str, str]) -> Plan:
    """From the launch arguments. With no `odom` the scans are registered, and with a `map_file` localised."""
    values, namespace = ChainValues(), arguments.get('namespace') or arguments.get('robot', '')
    if arguments.get('params_file'):
        values.read(arguments['params_file'], namespace)
    for name, nodes in SHORTCUTS.items():
        if arguments.get(name):
            values.set_text(nodes, name, arguments[name])
    scans, robot = values.values['scan_registration'], values.settings('place_matching').robot
    if arguments.get('map_file'):
        scans['reference'] = 'map'
    inputs = {topic: arguments.get(topic) or topic for topic in ('points', 'imu')}
    registration, shown = PlannedNode('scan_registration', scans, inputs), {'points': inputs['points']}
    if scans.get('reference') == 'map':
        return Plan(
            namespace, [registration], values.settings('scan_registration').map_frame, shown, values.warnings
        )

    odom = {'odom': arguments.get('odom') or 'scan_registration/odometry'}
    team = {topic: _within(arguments.get('team', ''), topic) for topic in (*_OF_THE_TEAM, *_SHOWN) if robot}
    if robot and not arguments.get('odom') and scans.get('odom_frame', 'odom') == 'odom':
        scans['odom_frame'] = f'{robot}/odom'  # TF is shared, so each robot needs a name of its own.
    if robot and arguments.get('state_file'):
        raise InputError("state_file belongs to the team's loop_closure, which loop_closure.launch.py starts")
    planned = [
        *([] if arguments.get('odom') else [registration]),
        PlannedNode(
            'place_matching', values.values['place_matching'], {'points': inputs['points'], **odom, **team}
        ),
        *([] if robot else [PlannedNode('loop_closure', values.values['loop_closure'], odom)]),
    ]
    return Plan(namespace, planned, values.settings('loop_closure').map_frame, shown | team, values.warnings)


def _within(namespace: str, topic: str) -> str:
    return '/'.join(['', *filter(None, namespace.split('/')), topic])
