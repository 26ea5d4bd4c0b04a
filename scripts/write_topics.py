"""Writes docs/topics.md from live nodes, so it needs ROS. A test checks the page.

Names, types and QoS are the nodes' own. topic_meanings.yaml adds the words, and must fit them exactly.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from rclpy.lifecycle import TransitionCallbackReturn
from rclpy.qos import DurabilityPolicy

from robust_perception.demo.clients.node import private_ros
from robust_perception.io.files import write_atomically
from robust_perception.io.messages.front_ends import MAP_GRAPH, POSE_GRAPH
from robust_perception.io.messages.graph_messages import MAP_TOPIC, POSE_TOPIC
from robust_perception.nodes.image_matching.node import ImageMatchingNode
from robust_perception.nodes.loop_closure.node import LoopClosureNode
from robust_perception.nodes.match_estimation.node import MatchEstimationNode
from robust_perception.nodes.place_matching.node import PlaceMatchingNode
from robust_perception.nodes.process import Process
from robust_perception.nodes.qos import EDGES
from robust_perception.nodes.scan_registration.node import ScanRegistrationNode
from robust_perception.parameters.values import ALL_KINDS

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / 'docs/topics.md'
# Each node, with the settings under which it has other topics.
NODES = {
    'scan_registration': (ScanRegistrationNode, [{}]),
    'place_matching': (PlaceMatchingNode, [{}, {'robot': 'r1'}]),
    'loop_closure': (LoopClosureNode, [{}]),
    'match_estimation': (MatchEstimationNode, [{}]),
    'image_matching': (ImageMatchingNode, [{}]),
}
# Subscribed to only where their packages are installed, which must not change the page.
OPTIONAL = {'loop_closure': {POSE_TOPIC: POSE_GRAPH, MAP_TOPIC: MAP_GRAPH}}
OF_EVERY_ROS_NODE = 'rcl_interfaces', 'lifecycle_msgs', 'type_description_interfaces'
ROLES = {'in': 'Subscribes to', 'out': 'Publishes', 'service': 'Service'}
HEAD = """<!-- Written by scripts/write_topics.py from the live nodes. -->
# Topics, services and frames

Each node is a lifecycle node that activates itself unless `autostart` is false. Its executable is its name
plus `_node`, and [Settings](settings.md) lists its parameters. Outputs carry the stamp of their input.

A topic is reliable and not latched unless its type says otherwise.
"""


def endpoints(name: str) -> dict[tuple[str, str], str]:
    """The type and QoS of everything that the active node offers, by its role and name."""
    types, offers = {}, defaultdict(set)
    kind, variants = NODES[name]
    for settings in variants:
        node = type(kind.__name__, (kind,), {'load_solvers': lambda self: None})(Process())
        try:
            node.parameters.settings = replace(node.settings, **settings)
            if {node.trigger_configure(), node.trigger_activate()} != {TransitionCallbackReturn.SUCCESS}:
                raise RuntimeError(f'{name} did not become active')
            for role, resolved, message, qos in _offered(node):
                package = message.__module__.partition('.')[0]
                if package not in OF_EVERY_ROS_NODE:
                    key = role, _as_written(name, resolved)
                    types[key] = f'{package}/{message.__name__}'
                    offers[key].add((qos.reliability, qos.durability))
        finally:
            node.active = False
            node.stop_threads(5.0)
            node.destroy_node()
    for topic, message in OPTIONAL.get(name, {}).items():
        types['in', topic] = message.replace('/msg/', '/')
        offers['in', topic] = {(EDGES.reliability, EDGES.durability)}
    return {key: ', '.join([types[key], *_qos(offers[key])]) for key in types}


def _offered(node: Any) -> Iterator[tuple[str, str, type, Any]]:
    for role, topics in (('in', node.subscriptions), ('out', node.publishers)):
        yield from ((role, each.topic_name, each.msg_type, each.qos_profile) for each in topics)
    for each in node.services:
        yield 'service', node.resolve_service_name(each.srv_name), each.srv_type, each.qos_profile


def _as_written(node: str, resolved: str) -> str:
    if resolved in ('/tf', '/tf_static', '/diagnostics'):
        return resolved
    return resolved.replace(f'/{node}/', '~/', 1).removeprefix('/')


def _qos(offers: set[tuple[Any, Any]]) -> list[str]:
    reliabilities, durabilities = map(set, zip(*offers, strict=True))
    words = []
    if reliabilities != {EDGES.reliability}:
        words.append('any reliability' if len(reliabilities) > 1 else 'best effort')
    if DurabilityPolicy.TRANSIENT_LOCAL in durabilities:
        words.append('latched or not' if len(durabilities) > 1 else 'latched')
    return words


def _section(name: str, meanings: dict[str, Any]) -> list[str]:
    live = endpoints(name)
    if stray := live.keys() ^ {(role, each) for role in ROLES for each in meanings[role]}:
        raise ValueError(f'topic_meanings.yaml and the live {name} differ in {sorted(stray)}')
    lines = [f'## `{name}`', '']
    for role, title in ROLES.items():
        rows = [f'| `{n}` | {live[role, n]} | {text} |' for n, text in meanings[role].items()]
        lines += [f'| {title} | Type | Meaning |', '|---|---|---|', *rows, '']
    lines += ['| Frame parameter | Default | Meaning |', '|---|---|---|']
    lines += [
        f'| `{parameter}` | `{json.dumps(each.default)}` | {each.help} |'
        for parameter, each in ALL_KINDS[name].declarations().items()
        if parameter.endswith('_frame')
    ]
    return [*lines, '']


def topics_page() -> str:
    meanings = yaml.safe_load((ROOT / 'scripts/topic_meanings.yaml').read_text())
    with private_ros():
        return '\n'.join([HEAD, *(line for name in NODES for line in _section(name, meanings[name]))])


if __name__ == '__main__':
    write_atomically(PAGE, topics_page().encode())
