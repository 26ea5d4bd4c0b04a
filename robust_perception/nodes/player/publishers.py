"""A bag's topics as publishers, and who listens to them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.validate_topic_name import validate_topic_name
from rosgraph_msgs.msg import Clock

from robust_perception.errors import InputError
from robust_perception.io.bags.reader import Topic, absolute_name
from robust_perception.nodes.delivery.audience import node_of
from robust_perception.nodes.delivery.window import Window
from robust_perception.nodes.player.installed_types import installed_type
from robust_perception.nodes.qos import DEEPEST_WRITER, EDGES, LATCHED_EDGES

CLOCK = '/clock'
_GLOBAL = (CLOCK, '/tf', '/tf_static')
_TRANSFORMS = 'tf2_msgs/msg/TFMessage'
# A volatile publisher keeps only what is not yet acknowledged. A latching one keeps its whole depth.
_BULKY_DEPTH, _LATCHED_DEPTH = 200, 10
_UNNAMED = '_NODE_NAME_UNKNOWN_'


class BagPublishers:
    """`by_topic` is keyed by the recorded names, and has the clock too."""

    def __init__(
        self,
        node: Node,
        topics: Collection[Topic],
        remap: Mapping[str, str],
        namespace: str,
        warn: Callable[[str], None],
    ) -> None:
        self._node, self._namespace = node, namespace.strip('/')
        self._remap = {absolute_name(old): new for old, new in remap.items()}
        for name in [*self._remap.values(), *filter(None, [self._namespace])]:
            if fault := _fault(name):
                raise InputError(f'{name!r} is not a ROS 2 name: {fault}')
        self.by_topic: dict[str, Any] = {CLOCK: node.create_publisher(Clock, self._renamed(CLOCK), 10)}
        skipped, types = [], {self.by_topic[CLOCK].topic_name: 'rosgraph_msgs/msg/Clock'}
        for topic in topics:
            kind, name = installed_type(topic.type), self._renamed(topic.name)
            if not kind:
                skipped.append(f'{topic.name} ({topic.type})')
            elif fault := _fault(name):
                warn(f'{topic.name} is skipped, as it is not a ROS 2 name ({fault}): remap it')
            elif (taken := types.setdefault(node.resolve_topic_name(name), topic.type)) != topic.type:
                raise InputError(f'{name} cannot carry both {taken} and {topic.type}')
            else:
                self.by_topic[topic.name] = node.create_publisher(kind, name, _profile(topic, kind))
        if skipped:
            warn(f'skipped, as their types are not installed: {", ".join(skipped)}')
        self._windows = {name: Window(each) for name, each in self.by_topic.items()}

    def publish(self, topic: str, data: bytes, wait: Callable[[str], bool]) -> bool:
        """Whether it went out. While DDS is full, `wait` is told why, and says whether to go on."""
        publisher = self.by_topic[topic]
        return self._windows[topic].send(
            data, lambda: wait(f'waiting for a subscriber of {publisher.topic_name}')
        )

    def named(self, name: str) -> Any:
        """The publisher of a topic, by its name in the bag or on the network."""
        live = {each.topic_name: each for each in self.by_topic.values()}
        resolved = '' if _fault(name) else self._node.resolve_topic_name(name)
        if (
            found := live.get(resolved)
            or live.get(absolute_name(name))
            or self.by_topic.get(absolute_name(name))
        ):
            return found
        raise InputError(f'cannot wait for {name}: the topics played are {", ".join(live)}')

    def listeners(self, publisher: Any) -> set[str]:
        """Nodes by their full names, since one may open several readers. None until all are matched."""
        latching = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
        kind = publisher.msg_type.__name__
        readers = [
            each
            for each in self._node.get_subscriptions_info_by_topic(publisher.topic_name)
            if each.topic_type.rpartition('/')[2] == kind
            and (latching or each.qos_profile.durability != DurabilityPolicy.TRANSIENT_LOCAL)
        ]
        if publisher.get_subscription_count() < len(readers):
            return set()
        return {node_of(each) for each in readers if each.node_name != _UNNAMED}

    def matches(self) -> list[int]:
        return [each.get_subscription_count() for each in self.by_topic.values()]

    def unacknowledged(self) -> list[str]:
        return [
            each.topic_name
            for name, each in self.by_topic.items()
            if name != CLOCK and not each.wait_for_all_acked(Duration(nanoseconds=1000))
        ]

    def _renamed(self, name: str) -> str:
        if name in self._remap:
            new = self._remap[name]
            return f'/{self._namespace}/{new}' if self._namespace and new[0] not in '/~' else new
        return f'/{self._namespace}{name}' if self._namespace and name not in _GLOBAL else name


def _fault(name: str) -> str:
    try:
        validate_topic_name(name)
    except InvalidTopicNameException as error:
        return str(error).splitlines()[0].removeprefix('Invalid topic name: ').rstrip(':')
    except (ValueError, TypeError):
        return 'it has characters that are not allowed'
    return (
        'it has an empty or unknown part, or is too long'
        if '//' in name or '{' in name or len(name) > 200
        else ''
    )


def _profile(topic: Topic, kind: Any) -> QoSProfile:
    """Reliable, which best-effort subscribers hear too."""
    if topic.latched:
        # Static transforms come from several publishers, and a latecomer needs them all.
        depth = max(topic.count, 1) if topic.type == _TRANSFORMS else _LATCHED_DEPTH
        if depth > DEEPEST_WRITER:
            return LATCHED_EDGES
        return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    bulky = kind.get_fields_and_field_types().get('data', '').startswith('sequence')
    return QoSProfile(depth=_BULKY_DEPTH) if bulky else EDGES
