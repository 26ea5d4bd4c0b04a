"""Who publishes a topic, and why it may be silent."""

import math
import time
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

SILENT_SECONDS = 3.0
# Asking DDS is most of what an idle node does.
_FRESH_SECONDS = 0.9


class TopicWatch:
    def __init__(self, node: Node, topic: str, type_name: str) -> None:
        """`type_name` is such as nav_msgs/msg/Odometry."""
        self.name = node.resolve_topic_name(topic)
        self.had_publisher = False
        self._node, self._topic, self._type_name = node, topic, type_name
        self._publishers: list[Any] = []
        self._asked = -math.inf

    @classmethod
    def of(cls, node: Node, topic: str, kind: type) -> 'TopicWatch':
        return cls(node, topic, f'{kind.__module__.partition(".")[0]}/msg/{kind.__name__}')

    def publishers(self, at_once: bool = False) -> list[Any]:
        if at_once or time.monotonic() - self._asked > _FRESH_SECONDS:
            # Counting is much the cheaper. The second call remaps the name, and the first does not.
            some = self._node.count_publishers(self.name) > 0
            self._publishers = self._node.get_publishers_info_by_topic(self._topic) if some else []
            self._asked, self.had_publisher = time.monotonic(), self.had_publisher or some
        return self._publishers

    def offers(self, at_once: bool = False) -> list[Any]:
        """The QoS of each publisher of the right type."""
        return [each.qos_profile for each in self.publishers(at_once) if each.topic_type == self._type_name]

    def obstacle(self, if_best_effort: str | None) -> str | None:
        """Why nothing can come. `if_best_effort` is the advice on such a publisher, if it cannot be heard."""
        publishers = self.publishers()
        if not publishers and self.had_publisher:
            return 'its publisher has gone'
        if not publishers:
            return 'nothing publishes it: check the remapping and ROS_DOMAIN_ID'
        if any(each.topic_type != self._type_name for each in publishers):
            return f'a publisher does not send {self._type_name.rpartition("/")[2]}'
        if if_best_effort and any(is_best_effort(each.qos_profile) for each in publishers):
            return f'a publisher has the incompatible QoS best effort: {if_best_effort}'
        return None

    def unheard(self) -> str | None:
        """For a reliable topic on which silence alone is normal: if nothing can come, its name and why."""
        cause = self.obstacle('it must be reliable')
        return cause and f'no data on {self.name}; {cause}'


def is_best_effort(profile: Any) -> bool:
    return bool(profile.reliability == ReliabilityPolicy.BEST_EFFORT)


def is_latched(profile: Any) -> bool:
    return bool(profile.durability == DurabilityPolicy.TRANSIENT_LOCAL)
