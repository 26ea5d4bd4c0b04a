"""PoseGraph and MapGraph, of rclpy or of rosbags, in one form. docs/front_ends.md gives the conventions.

A front end may send its whole graph again and again, so an edge is only decoded when it is asked for.
"""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.graph.information import information_from_ros
from robust_perception.io.loop_records import Edge, checked_pose, checked_stamp
from robust_perception.io.messages import stamp_of

POSE_TOPIC, MAP_TOPIC = 'pose_graph', 'map_graph'
ODOMETRY, LOOP, MERGED = 'odometry', 'loop', 'merged'
# A loop that the front end has rejected is a candidate like any other.
_EDGE_ROLES = {0: ODOMETRY, 1: LOOP, 3: LOOP}
_LINK_ROLES = {0: ODOMETRY, 1: LOOP, 2: LOOP, 3: LOOP, 4: LOOP, 6: MERGED}
_KEYS = {POSE_TOPIC: re.compile(r'(-?[0-9]{1,10}):([0-9]{1,20})'), MAP_TOPIC: re.compile(r'()([0-9]{1,10})')}
_FROM_GTSAM = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
_SEVEN = struct.Struct('7d')

End = tuple[int, int]
"""A robot, and the number of one of its poses."""


class Claim(NamedTuple):
    """An edge as it was sent. It is equal to its own resend, even if it holds NaN."""

    role: str
    first: End
    second: End
    pose: bytes
    matrix: bytes

    @property
    def pair(self) -> tuple[End, End]:
        return (self.first, self.second) if self.first < self.second else (self.second, self.first)


@dataclass
class GraphMessage:
    """A stamp of 0 means that there is none."""

    topic: str
    stamp: int
    claims: dict[Claim, Any] = field(default_factory=dict)
    """Each with its part of the message."""
    others: set[tuple[int, End, End]] = field(default_factory=set)
    """The type and ends of the edges that measure no pose from another."""
    nodes: dict[End, Any] = field(default_factory=dict)
    map_from_odom: np.ndarray | None = None

    def key(self, end: End) -> str:
        return f'{end[0]}:{end[1]}' if self.topic == POSE_TOPIC else str(end[1])

    def edge(self, claim: Claim) -> Edge:
        """Raises InputError if it is malformed."""
        pose = checked_pose(np.array(_SEVEN.unpack(claim.pose)))
        if len(matrix := np.frombuffer(claim.matrix)) != 36:
            raise InputError(f'its matrix has {len(matrix)} numbers, not 36')
        matrix = matrix.reshape(6, 6)
        if self.topic == POSE_TOPIC and matrix.any():
            # GTSAM's covariance is in the second pose's axes already, so nothing is turned.
            matrix = information_from_ros(matrix[_FROM_GTSAM], np.eye(4))
        keys = self.key(claim.first), self.key(claim.second)
        return Edge(claim.role == ODOMETRY, self.edge_stamp(claim), *keys, pose, np.zeros((6, 6)), matrix)

    def edge_stamp(self, claim: Claim) -> int:
        return _stamp(self.claims[claim]) if self.topic == POSE_TOPIC else 0

    def node_stamp(self, end: End) -> int:
        return _stamp(self.nodes[end]) if self.topic == POSE_TOPIC and end in self.nodes else 0

    def node_pose(self, end: End) -> np.ndarray | None:
        """Where the front end puts it, if it says so."""
        if (node := self.nodes.get(end)) is None:
            return None
        pose = node.pose if self.topic == POSE_TOPIC else node
        return _usable(pose.position, pose.orientation)


def end_of(topic: str, key: str) -> End | None:
    """The reverse of `GraphMessage.key`."""
    match = _KEYS[topic].fullmatch(key)
    return (int(match[1] or 0), int(match[2])) if match else None


def read_pose_graph(message: Any) -> GraphMessage:
    graph = GraphMessage(POSE_TOPIC, _stamp(message))
    for edge in message.edges:
        # The first releases had no robots, and the next had one for both ends.
        robots = (edge.robot_from, edge.robot_to) if hasattr(edge, 'robot_to') else (_robot(edge),) * 2
        first, second = (robots[0], edge.key_from), (robots[1], edge.key_to)
        if role := _EDGE_ROLES.get(edge.type):
            pose, role = edge.pose, role if robots[0] == robots[1] else LOOP
            values = _packed(pose.position, pose.orientation), np.asarray(edge.covariance, float).tobytes()
            graph.claims.setdefault(Claim(role, first, second, *values), edge)
        else:
            graph.others.add((edge.type, first, second))
    for node in message.nodes:
        # Kimera-PGMO lists the mesh's vertices after the poses, under the same numbers.
        graph.nodes.setdefault((_robot(node), node.key), node)
    return graph


def read_map_graph(message: Any) -> GraphMessage:
    old = hasattr(message, 'posesId')
    ids, correction = (message.posesId, message.mapToOdom) if old else (message.poses_id, message.map_to_odom)
    ends_of = attrgetter('fromId', 'toId') if old else attrgetter('from_id', 'to_id')
    graph = GraphMessage(MAP_TOPIC, _stamp(message))
    graph.map_from_odom = _usable(correction.translation, correction.rotation)
    for link in message.links:
        first, second = ends_of(link)
        # A landmark has a negative id.
        if (role := _LINK_ROLES.get(link.type)) and first >= 0 and second >= 0:
            pose, matrix = link.transform, np.asarray(link.information, float).tobytes()
            claim = Claim(role, (0, first), (0, second), _packed(pose.translation, pose.rotation), matrix)
            graph.claims[claim] = link
        else:
            graph.others.add((link.type, (0, first), (0, second)))
    poses = message.poses if len(message.poses) == len(ids) else [None] * len(ids)
    listed = zip(np.asarray(ids).tolist(), poses, strict=True)
    graph.nodes = {(0, number): pose for number, pose in listed if number >= 0}
    return graph


def _robot(part: Any) -> int:
    return getattr(part, 'robot_id', 0)


def _packed(place: Any, turn: Any) -> bytes:
    return _SEVEN.pack(place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)


def _usable(place: Any, turn: Any) -> np.ndarray | None:
    with suppress(InputError):
        return checked_pose(np.array(_SEVEN.unpack(_packed(place, turn))))
    return None


def _stamp(part: Any) -> int:
    with suppress(InputError):
        return max(0, checked_stamp(stamp_of(part)))
    return 0
