"""Who subscribes to a topic, and how far each has got in its numbered messages."""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Infinite
from rclpy.node import Node
from rclpy.qos import LivelinessPolicy, QoSCompatibility, QoSProfile, qos_check_compatible

CENSUS_SECONDS = 0.5
_MOST_REMEMBERED = 1000


def node_of(endpoint: Any) -> str:
    """Its full name."""
    return f'{endpoint.node_namespace.rstrip("/")}/{endpoint.node_name}'


class Audience:
    """DDS forgets a subscriber that has been silent for its lease, and all that it owed to it.

    It tells only whether all its subscribers have acknowledged everything, so they advance together.
    """

    def __init__(self, node: Node, publisher: Any, wants_all: Callable[[Any], bool]) -> None:
        """`wants_all` says, of a subscriber's endpoint, whether it also gets what came before it."""
        self.count = 0
        self._present: set[bytes] = set()
        self._node, self._publisher, self._wants_all = node, publisher, wants_all
        # As DDS announces it. The check does not take the defaults for what they stand for.
        self._offered = QoSProfile(
            depth=1,
            durability=publisher.qos_profile.durability,
            deadline=Infinite,
            liveliness=LivelinessPolicy.AUTOMATIC,
            liveliness_lease_duration=Infinite,
        )
        self._next: dict[bytes, int] = {}
        """For each subscriber, the number of the first message that it may lack."""
        self._from_start: set[bytes] = set()
        self._acknowledged = self._noted = 0
        self._counted_at = -math.inf

    def acknowledge(self, number: int) -> None:
        """Nothing before this message is owed to those present."""
        if self._present:
            self._acknowledged = number

    def arrivals(self) -> list[tuple[Any, int]]:
        """The endpoints that have joined or returned, each with the first message that it may lack."""
        count, now = self._publisher.get_subscription_count(), time.monotonic()
        if count == self.count and now - self._counted_at < CENSUS_SECONDS:
            return []
        self.count, self._counted_at = count, now
        endpoints = self._endpoints() if count else {}
        self._present &= endpoints.keys()
        if count < len(endpoints):  # One is being matched or unmatched, and DDS does not say which.
            return []
        # One census late, since all is acknowledged a moment before a lost subscriber is seen to be gone.
        for key in self._present:
            self._next[key] = max(self._next[key], self._noted)
        if not self._present:
            self._acknowledged = max(self._next.values(), default=0)
        arrivals = [(each, self._next[key]) for key, each in endpoints.items() if self._admit(key, each)]
        self._noted = self._acknowledged = min([self._acknowledged, *(first for _, first in arrivals)])
        self._present = set(endpoints)
        for key in [each for each in self._next if each not in self._present][:-_MOST_REMEMBERED]:
            del self._next[key]
            self._from_start.discard(key)
        return arrivals

    def _admit(self, key: bytes, endpoint: Any) -> bool:
        """Whether it has arrived. Its node's name, on which `wants_all` may depend, can come later."""
        is_new = key not in self._next
        self._next.setdefault(key, self._acknowledged)
        if key not in self._from_start and ((is_new and not self._next[key]) or self._wants_all(endpoint)):
            self._from_start.add(key)
            self._next[key] = 0
            return True
        return key not in self._present

    def _endpoints(self) -> dict[bytes, Any]:
        publisher = self._publisher
        return {
            bytes(each.endpoint_gid): each
            for each in self._node.get_subscriptions_info_by_topic(publisher.topic_name)
            if each.topic_type.rpartition('/')[2] == publisher.msg_type.__name__
            and qos_check_compatible(self._offered, each.qos_profile)[0] != QoSCompatibility.ERROR
        }
