"""Messages that must arrive are kept here, since DDS keeps few, and none for a subscriber that is away."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from rclpy.qos import QoSProfile

from robust_perception.nodes.delivery.audience import CENSUS_SECONDS, Audience
from robust_perception.nodes.delivery.window import Window
from robust_perception.nodes.qos import EDGES, KEPT_BY_DDS
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.topic_watch import is_latched

_MOST_KEPT, _BYTES_A_SECOND = 200_000, 5e6
# Where building a message takes longer than the pace asks for, the lock would never be free.
_TURN_SECONDS = 0.02
# DDS hands a latched subscriber what was published, unless newer messages push that out first.
_SURELY_LATCHED = KEPT_BY_DDS // 2


class _Entry(NamedTuple):
    number: int
    topic: int
    content: Any


class _Outlet:
    def __init__(self, node: SolverNode[Any], publisher: Any, wants_all: Callable[[Any], bool]) -> None:
        self.name: str = publisher.topic_name
        self.window, self.audience = Window(publisher, _BYTES_A_SECOND), Audience(node, publisher, wants_all)
        self.evicted = 0
        self.published: list[int] = []
        """The numbers of the first messages, while DDS is sure to hold them all."""


class Outbox:
    """Sends in order, over one or more topics, while the node is active. Any thread may put.

    A subscriber that returns gets what it may have missed, and the first ever what nobody has heard.
    A topic cannot address one subscriber, so the others hear that again.
    """

    def __init__(
        self,
        node: SolverNode[Any],
        kind: type,
        topics: Sequence[str],
        build: Callable[[Any], Any],
        wants_all: Callable[[Any], bool] = lambda _: True,
        *,
        qos: QoSProfile = EDGES,
        most: int = _MOST_KEPT,
    ) -> None:
        """`build` makes a message of a content. It lasts until the node is cleaned up."""
        self._node, self._build, self._most = node, build, most
        self._outlets: list[_Outlet] = []
        for topic in topics:
            # A lifecycle publisher would drop a message that meets a deactivation, without a word.
            publisher: Any = node.create_publisher(kind, topic, qos)
            node.while_configured.callback(node.destroy_publisher, publisher)
            self._outlets.append(_Outlet(node, publisher, wants_all))
        self._kept: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._waiting: deque[_Entry] = deque()
        self._numbered = self._evicted_before = 0
        self._changed, self._closed = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name='outbox', daemon=True)
        self._thread.start()
        node.outboxes.callback(self._close)
        node.while_configured.callback(node.outboxes.close)

    def put(self, messages: Iterable[tuple[Hashable, int, Any]]) -> None:
        """Each is a key, its topic's index and a content. Only the latest of a key is ever sent again."""
        with self._changed:
            before = self._numbered
            for key, topic, content in messages:
                self._kept.pop(key, None)
                self._kept[key] = entry = _Entry(self._numbered, topic, content)
                self._waiting.append(entry)
                self._numbered += 1
            while len(self._kept) > self._most:
                _, oldest = self._kept.popitem(last=False)
                self._outlets[oldest.topic].evicted += 1
                self._evicted_before = oldest.number + 1
            while len(self._waiting) > self._most:
                self._drop(self._outlets[self._waiting.popleft().topic], 1)
            if self._numbered > before:
                self._send()
                self._changed.notify()

    def forget(self) -> None:
        """What was put so far is not sent again."""
        with self._changed:
            self._kept.clear()
            for outlet in self._outlets:
                outlet.evicted = 0

    def _close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        with self._changed:
            while not self._closed:
                rests = [CENSUS_SECONDS]
                try:
                    rests += self._follow_up()
                except Exception as error:  # One message that cannot be sent must not stop the others.
                    self._node.report_failure(error)
                self._changed.wait(min(rests))

    def _follow_up(self) -> list[float]:
        """Returns how long each topic that is busy can be left alone."""
        first, busy = self._waiting[0].number if self._waiting else self._numbered, set()
        for outlet in self._outlets:
            if outlet.window.is_acknowledged():
                outlet.audience.acknowledge(first)
            else:
                busy.add(outlet)
        busy |= self._send()
        stalled = ' and '.join(each.name for each in self._outlets if each.window.is_full)
        if stalled:
            self._node.diagnostics.passing(
                stalled, f'messages wait for a subscriber of {stalled} to catch up'
            )
        return [each.window.rest for each in busy]

    def _send(self) -> set[_Outlet]:
        """As much as there is room for. Returns the topics that had something to send."""
        used: set[_Outlet] = set()
        if self._closed:
            return used
        for topic, outlet in enumerate(self._outlets):
            for endpoint, first in outlet.audience.arrivals():
                self._repeat(topic, endpoint, first)
                used.add(outlet)
        end = time.monotonic() + _TURN_SECONDS
        while self._waiting and self._node.active:
            entry = self._waiting.popleft()
            outlet = self._outlets[entry.topic]
            if outlet.audience.count:
                used.add(outlet)
                if time.monotonic() > end or not outlet.window.offer(partial(self._build, entry.content)):
                    self._waiting.appendleft(entry)
                    break
                if len(outlet.published) < _SURELY_LATCHED:
                    outlet.published.append(entry.number)
        return used

    def _repeat(self, topic: int, endpoint: Any, first: int) -> None:
        outlet = self._outlets[topic]
        outlet.window.expect_acknowledgement()
        self._drop(outlet, min(outlet.evicted, self._evicted_before - first))
        entries = {e.number: e for e in self._kept.values() if e.topic == topic and e.number >= first}
        if is_latched(endpoint.qos_profile) and len(outlet.published) < _SURELY_LATCHED:
            for number in outlet.published:
                entries.pop(number, None)
        entries.update((each.number, each) for each in self._waiting)
        self._waiting = deque(sorted(entries.values(), key=attrgetter('number')))

    def _drop(self, outlet: _Outlet, count: int) -> None:
        if count > 0:
            self._node.diagnostics.counts['dropped_messages'] += count
            warning = (
                f'only {self._most:,} messages are kept for {outlet.name}, so a subscriber lacks older ones'
            )
            self._node.diagnostics.passing('outbox', warning)
