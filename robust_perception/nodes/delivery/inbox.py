"""A subscription that takes a burst out of DDS as fast as it comes."""

from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message

from robust_perception.limits import limit_on
from robust_perception.nodes.delivery.losses import subscribe
from robust_perception.nodes.qos import EDGES
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.topic_watch import TopicWatch

_A_TURN = 50


class Inbox:
    """The executor takes one message a turn, so DDS would fill up and refuse the rest.

    It repeats those slowly, and never within one process. So messages wait here as bytes, and are
    decoded a few at a time. It lasts until the node is deactivated.
    """

    def __init__(
        self,
        node: SolverNode[Any],
        kind: type,
        topic: str,
        deliver: Callable[[Any], None],
        qos: QoSProfile = EDGES,
        most: int = 0,
    ) -> None:
        """With `most` waiting, by default the limit on waiting messages, DDS holds the publishers up."""
        self._most = most or limit_on('waiting messages')
        self.watch = TopicWatch.of(node, topic, kind)
        self._node, self._kind, self._deliver = node, kind, deliver
        self._waiting: deque[bytes] = deque()
        self._more = node.create_guard_condition(self._take_turn)
        self._subscription = subscribe(node, kind, topic, self._hear, qos, raw=True)
        node.while_active.callback(self._close)

    def _close(self) -> None:
        self._waiting.clear()
        self._node.destroy_subscription(self._subscription)
        self._node.destroy_guard_condition(self._more)

    def _hear(self, data: bytes) -> None:
        self.watch.had_publisher = True
        self._waiting.append(data)
        with (handle := self._subscription.handle):
            while len(self._waiting) < self._most and (taken := handle.take_message(self._kind, True)):
                self._waiting.append(taken[0])
        self._take_turn()

    def _take_turn(self) -> None:
        try:
            for _ in range(min(len(self._waiting), _A_TURN)):
                self._decode(self._waiting.popleft())
        finally:
            if self._waiting:
                self._more.trigger()

    def _decode(self, data: bytes) -> None:
        try:
            message: Any = deserialize_message(data, self._kind)
        except Exception as error:  # Its class differs between releases.
            self._node.diagnostics.counts['lost_messages'] += 1
            warning = f'skipped bytes on {self.watch.name} that are no {self._kind.__name__} ({error})'
            self._node.diagnostics.passing('bytes', warning)
        else:
            self._deliver(message)
