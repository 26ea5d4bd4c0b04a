"""Drives a loop node in another process over DDS, for the demo, the tests and the benchmarks."""

import time
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from nav_msgs.msg import Odometry, Path
from rclpy.subscription import Subscription

from robust_perception.demo.clients.node import NodeClient
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.nodes.delivery.window import Window
from robust_perception.nodes.qos import EDGES
from robust_perception.nodes.ros_messages import ros
from robust_perception.slam.keys import Identity, identity_of
from robust_perception.slam.measurements import edge_of

_TOPICS = ('odom', 'odometry_edges', 'loop_candidates')
_SENT = attrgetter('sent')


class Heard(NamedTuple):
    sent: int
    """Orders the verdicts, which come on two topics."""
    arrived: float
    accepted: bool
    message: Odometry


class LoopClient(NodeClient):
    outputs = ('rejected',)

    def __init__(self, ros_arguments: Sequence[str] = (), feeds: bool = True, **placing: Any) -> None:
        """Without `feeds` it only listens."""
        super().__init__('loop_closure', ros_arguments, **placing)
        self.verdicts: list[Heard] = []
        for topic in _TOPICS if feeds else ():
            self.inputs[topic] = self.node.create_publisher(Odometry, topic, EDGES)
        self._windows = {topic: Window(each) for topic, each in self.inputs.items()}
        self._sent = 0
        self._listen('accepted')
        self._listen('rejected')

    def is_active(self) -> bool:
        return 'settled' in self.status()

    def send(self, messages: Iterable[tuple[str, Odometry]]) -> None:
        """Each with the name of its topic."""
        for topic, message in messages:
            self._sent += self._windows[topic].send(message, lambda: self.process.poll() is None)

    def settle(self, seconds: float = 60.0) -> dict[str, str]:
        """Wait until all that was sent is judged for good, and every verdict has arrived."""

        def settled() -> bool:
            status = self.status()
            received = sum(int(status.get(name, 0)) for name in ('received_odometry', 'received_candidates'))
            return status.get('settled') == 'True' and received == self._sent and self._has_all_verdicts()

        self.wait_for(settled, 'it settled', seconds)
        return self.status()

    def last_verdicts(self) -> dict[int, bool]:
        """By the candidate's stamp."""
        return {stamp_of(each.message): each.accepted for each in sorted(self.verdicts, key=_SENT)}

    def latest_verdicts(self) -> list[tuple[bool, Odometry]]:
        """On each pair of keys, once all that the node has given so far have arrived."""
        self.wait_for(self._has_all_verdicts, 'its verdicts arrived')
        in_order = sorted(self.verdicts, key=_SENT)
        latest = {(each.message.header.frame_id, each.message.child_frame_id): each for each in in_order}
        return [(each.accepted, each.message) for each in latest.values()]

    def path(self) -> tuple[np.ndarray, np.ndarray]:
        """Its stamps and poses."""
        poses = self.latest(Path, 'loop_closure/path').poses
        matrices = [pose_of(each.pose.position, each.pose.orientation) for each in poses]
        return np.array([stamp_of(each) for each in poses]), np.array(matrices)

    def _has_all_verdicts(self) -> bool:
        given = sum(int(self.status()[name]) for name in ('accepted', 'rejected', 'revised_verdicts'))
        return len(self.verdicts) >= given and self._changes() >= given

    def _changes(self) -> int:
        """Verdicts but for the repeats, which come when a subscriber joins."""
        changes, latest = 0, dict[Identity, bool]()
        for each in sorted(self.verdicts, key=_SENT):
            candidate = identity_of(edge_of(each.message, odometry=False))
            changes += latest.get(candidate) != each.accepted
            latest[candidate] = each.accepted
        return changes

    def _listen(self, verdict: str) -> None:
        def hear(message: Odometry, info: Any) -> None:
            sent = info['source_timestamp'] if info else len(self.verdicts)
            self.verdicts.append(Heard(sent, time.monotonic(), verdict == 'accepted', message))

        # Humble gives a callback the message alone.
        callback: Any = hear if hasattr(Subscription, 'CallbackType') else lambda message: hear(message, None)
        self.node.create_subscription(Odometry, f'{self.name}/{verdict}', callback, EDGES)


def edge_stamp(index: int) -> int:
    return SECOND + index * SECOND // 100


def edge_messages(graph: PoseGraph) -> list[tuple[str, Odometry]]:
    """The graph's edges with their topics. Each has a stamp of its own, by which its verdict is known."""
    messages, unstated = [], np.zeros((6, 6))
    for index, pose in enumerate(pose_values(graph.measurements)):
        first, second = (str(graph.keys[place]) for place in graph.edges[index])
        odometry, information = graph.odometry[index], graph.information[index]
        edge = Edge(odometry, edge_stamp(index), first, second, pose, unstated, information)
        messages.append(('odometry_edges' if odometry else 'loop_candidates', ros.edge(edge)))
    return messages
