"""A subscription to another front end's graph, whose message package may not be installed."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from robust_perception.dependencies import optional
from robust_perception.errors import InputError
from robust_perception.io.messages.front_ends import DEFINITIONS
from robust_perception.io.messages.graph_reading import PLAIN_CDR
from robust_perception.limits import limit_on
from robust_perception.nodes.delivery.losses import subscribe
from robust_perception.nodes.qos import EDGES, LATCHED_EDGES
from robust_perception.nodes.topic_watch import TopicWatch, is_latched

# About five graphs of 10,000 poses, and the size of one of 200.
_MOST_WAITING_BYTES, _WHOLE_GRAPH_BYTES = 32_000_000, 100_000
_FULL_BYTES = 256_000_000
_MOST_TWINS = 1000


class GraphInput:
    """Messages wait as bytes, since decoding a large graph would hold up the executor.

    `arrived` is called for each, and the worker then calls `take`. All else runs on the executor.
    """

    def __init__(self, node: Node, topic: str, type_name: str, arrived: Callable[[str], None]) -> None:
        self.dropped = 0
        self._node, self._topic, self._type_name, self._arrived = node, topic, type_name, arrived
        self._watch = TopicWatch(node, topic, type_name)
        self._package, _, name = type_name.split('/')
        self._kind: Any = getattr(optional(f'{self._package}.msg'), name, None)
        self._as_defined = bool(self._kind) and _as_defined(self._package)
        self._readers: dict[bool, Any] = {}
        self._heard_once: deque[tuple[bool, int]] = deque(maxlen=_MOST_TWINS)
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes, self._lock = 0, threading.Lock()

    def open(self) -> None:
        try:
            if self._kind:
                self._listen(latched=False)
        except Exception:  # Such as a package that was built for another ROS, which must not stop the node.
            self._kind = None

    def close(self) -> None:
        while self._readers:
            self._node.destroy_subscription(self._readers.popitem()[1])
        self._heard_once.clear()

    def adapt(self) -> None:
        """Also hear what a latching publisher sent earlier. Any other would warn about such a reader."""
        if self._kind and True not in self._readers and any(map(is_latched, self._watch.offers())):
            self._listen(latched=True)

    @property
    def published(self) -> bool:
        """Whether a graph can come."""
        return bool(self._kind and self._watch.offers())

    def fault(self, expected: bool) -> str | None:
        """Why nothing can come, if that is `expected` or someone publishes."""
        if not self._kind and self._watch.offers():
            advice = f'install and source the package {self._package}, and restart'
            return f'cannot read {self._watch.name}: {advice}'
        return self._watch.unheard() if expected or self._watch.publishers() else None

    def take(self) -> Any:
        """The oldest message, as bytes if the back end can read those, or None if it was dropped."""
        with self._lock:
            if not self._waiting:
                return None
            data = self._waiting.popleft()
            self._waiting_bytes -= len(data)
        if self._as_defined and data.startswith(PLAIN_CDR):
            return data
        try:
            return deserialize_message(data, self._kind)
        except Exception as error:  # Its class differs between releases.
            raise InputError(f'it does not fit the installed {self._type_name} ({error})') from None

    def _listen(self, latched: bool) -> None:
        hear, qos = partial(self._hear, latched), LATCHED_EDGES if latched else EDGES
        self._readers[latched] = subscribe(self._node, self._kind, self._topic, hear, qos, raw=True)

    def _hear(self, latched: bool, data: Any) -> None:
        digest, self._watch.had_publisher = hash(data), True
        if (not latched, digest) in self._heard_once:
            self._heard_once.remove((not latched, digest))
            return
        self._heard_once.append((latched, digest))
        with self._lock:
            if len(self._waiting) >= limit_on('waiting messages') or self._waiting_bytes > _FULL_BYTES:
                self.dropped += 1
                return
            self._waiting.append(data)
            self._waiting_bytes += len(data)
            crowded = self._waiting_bytes > _MOST_WAITING_BYTES and len(data) > _WHOLE_GRAPH_BYTES
            if crowded and self._drop_a_whole_graph(data):
                return  # The call for the dropped one still waits.
        self._arrived(self._topic)

    def _drop_a_whole_graph(self, newest: bytes) -> bool:
        """A later one repeats it, whereas nothing repeats an increment."""
        oldest = next(each for each in self._waiting if len(each) > _WHOLE_GRAPH_BYTES)
        if oldest is not newest:
            self._waiting.remove(oldest)
            self._waiting_bytes -= len(oldest)
            self.dropped += 1
        return oldest is not newest


def _as_defined(package: str) -> bool:
    """Whether the installed release has the fields that `DEFINITIONS` lists."""
    for name, text in DEFINITIONS.items():
        if name.startswith(f'{package}/'):
            kind = getattr(optional(f'{package}.msg'), name.rpartition('/')[2], None)
            if kind is None or list(kind.get_fields_and_field_types()) != text.split()[1::2]:
                return False
    return True
