"""A subscription that hears best-effort sensors and loses nothing from reliable ones."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from robust_perception.io.messages.fields import stamp_of
from robust_perception.nodes.delivery.losses import subscribe
from robust_perception.nodes.qos import EDGES, KEPT_BY_DDS
from robust_perception.nodes.topic_watch import SILENT_SECONDS, TopicWatch, is_best_effort, is_latched

_POLICIES = {'reliable': ReliabilityPolicy.RELIABLE, 'best_effort': ReliabilityPolicy.BEST_EFFORT}


class SensorInput:
    """A reliable reader cannot hear a best-effort sensor, and a best-effort one loses clouds in a burst.

    So `auto` listens both ways until the publishers are known, and then keeps the reader that suits them.
    """

    def __init__(
        self, node: Node, kind: type, topic: str, qos: str, deliver: Callable[[Any], None], depth: int = 20
    ) -> None:
        self._node, self._kind, self._topic, self._qos, self._deliver = node, kind, topic, qos, deliver
        self._watch, self._depth = TopicWatch.of(node, topic, kind), depth
        self._readers: dict[str, Any] = {}
        self._proven: set[str] = set()
        self._heard_once: deque[tuple[str, int]] = deque(maxlen=2 * depth)
        self._newest = '', 0
        self._last_heard = time.monotonic()
        self.adapt()

    @property
    def name(self) -> str:
        return self._watch.name

    @property
    def is_published(self) -> bool:
        return bool(self._watch.publishers())

    def adapt(self) -> None:
        """Match the readers to the publishers. Call it regularly."""
        if self._qos != 'auto':
            wanted = {self._qos}
        elif offers := self._watch.offers(at_once=True):
            wanted = {'best_effort' if any(map(is_best_effort, offers)) else 'reliable'}
        else:
            wanted, self._proven = set(_POLICIES), set()
        for name in wanted - self._readers.keys():
            profile = QoSProfile(depth=self._depth, reliability=_POLICIES[name])
            keeps_all = name == 'reliable' and self._depth >= KEPT_BY_DDS
            self._readers[name] = self._subscribe(partial(self._hear, name), EDGES if keeps_all else profile)
        if wanted <= self._proven:  # The other goes only once the right one has delivered.
            self._close(self._readers.keys() - wanted)

    def set_qos(self, qos: str) -> None:
        if qos != self._qos:
            self._close(set(self._readers))
            self._qos = qos
            self._heard_once.clear()
            self.adapt()

    def close(self) -> None:
        self._close(set(self._readers))

    def silence(self) -> str | None:
        """If nothing has come for a while, the topic and the likely cause."""
        seconds = time.monotonic() - self._last_heard
        if seconds < SILENT_SECONDS:
            return None
        cause = self._watch.obstacle('set qos to auto' if self._qos == 'reliable' else None)
        return f'no data on {self._watch.name} for {seconds:.0f} s; {cause or "its publisher is paused"}'

    def _subscribe(self, hear: Callable[[Any], None], profile: QoSProfile) -> Any:
        return subscribe(self._node, self._kind, self._topic, hear, profile)

    def _close(self, names: set[str]) -> None:
        for name in names:
            self._node.destroy_subscription(self._readers.pop(name))
            self._proven.discard(name)

    def _hear(self, reader: str, message: Any) -> None:
        self._last_heard, self._watch.had_publisher = time.monotonic(), True
        self._proven.add(reader)
        stamp = stamp_of(message)
        twin = next((each for each in self._heard_once if each[0] != reader and each[1] == stamp), None)
        if twin:
            self._heard_once.remove(twin)
            return
        if len(self._readers) > 1:
            # One reader catching up with what the other missed would pass for a bag that has started again.
            if self._newest[0] not in ('', reader) and stamp < self._newest[1] and self._heard_once:
                return
            self._heard_once.append((reader, stamp))
        self._newest = reader, stamp
        self._deliver(message)


class LatchedSensorInput(SensorInput):
    """Also hears what a latching publisher sent earlier.

    That reader opens only for such a publisher, as any other would log a warning about its QoS.
    """

    _latched: Any = None

    def adapt(self) -> None:
        super().adapt()
        if not self._latched and (latching := list(filter(is_latched, self._watch.offers()))):
            profile = QoSProfile(
                depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL, reliability=latching[0].reliability
            )
            self._latched = self._node.create_subscription(self._kind, self._topic, self._deliver, profile)

    def close(self) -> None:
        super().close()
        if self._latched:
            self._node.destroy_subscription(self._latched)
