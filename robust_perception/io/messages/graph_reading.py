"""PoseGraph and MapGraph from the messages of rclpy or of rosbags, or straight from their CDR bytes.

Bytes are for whole graphs that come every second: building their objects takes ten times all the rest.
"""

import struct
from operator import attrgetter
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.graph_messages import (
    MAP_TOPIC,
    POSE_TOPIC,
    GraphMessage,
    usable_pose,
    usable_stamp,
)
from robust_perception.limits import check_count

PLAIN_CDR = b'\0\1'
"""How little-endian CDR begins."""
_PREAMBLE, _MOST_PADDING = 4, 7
_SEVEN = struct.Struct('7d')
_HEADER, _INT, _COUNT, _POSE, _NODE, _EDGE, _LINK, _MEASUREMENT = map(
    struct.Struct, ('<iII', '<i', '<I', '56s', '<Q56s', '<QQiii4x56s288s', '<iii', '56s288s')
)


def read_graph_message(topic: str, message: Any) -> GraphMessage:
    try:
        if not isinstance(message, bytes):
            return _pose_graph(message) if topic == POSE_TOPIC else _map_graph(message)
        reader = _Cdr(message)
        graph = _pose_graph_bytes(reader) if topic == POSE_TOPIC else _map_graph_bytes(reader)
        reader.finish()
        return graph
    except AttributeError as error:
        raise InputError(f'its fields are not those of a known release ({error})') from None
    except struct.error:
        raise InputError('it is cut short, or of a release with other fields') from None


def _pose_graph(message: Any) -> GraphMessage:
    graph = GraphMessage(POSE_TOPIC, usable_stamp(stamp_of(message)))
    _check_counts(len(message.nodes), len(message.edges))
    for node in message.nodes:
        graph.add_node((getattr(node, 'robot_id', 0), node.key), _packed(node.pose), stamp_of(node))
    for edge in message.edges:
        # The first releases had no robots, and the next had one for both ends.
        robot = getattr(edge, 'robot_id', 0)
        ends = (
            (getattr(edge, 'robot_from', robot), edge.key_from),
            (getattr(edge, 'robot_to', robot), edge.key_to),
        )
        matrix = np.asarray(edge.covariance, float).tobytes()
        graph.add_edge(edge.type, *ends, _packed(edge.pose), matrix, stamp_of(edge))
    return graph


def _map_graph(message: Any) -> GraphMessage:
    _check_counts(len(message.poses), len(message.links))
    old = hasattr(message, 'posesId')
    ids, correction = (message.posesId, message.mapToOdom) if old else (message.poses_id, message.map_to_odom)
    ends_of = attrgetter('fromId', 'toId') if old else attrgetter('from_id', 'to_id')
    graph = GraphMessage(MAP_TOPIC, usable_stamp(stamp_of(message)))
    graph.map_from_odom = usable_pose(_packed_transform(correction))
    _add_poses(graph, np.asarray(ids).tolist(), [_packed(each) for each in message.poses])
    for link in message.links:
        (first, second), matrix = ends_of(link), np.asarray(link.information, float).tobytes()
        graph.add_edge(link.type, (0, first), (0, second), _packed_transform(link.transform), matrix, 0)
    return graph


def _check_counts(poses: int, edges: int) -> None:
    check_count('it', poses, 'poses')
    check_count('it', edges, 'edges')


def _add_poses(graph: GraphMessage, ids: list[int], poses: list[bytes]) -> None:
    for number, pose in zip(ids, poses if len(poses) == len(ids) else [b''] * len(ids), strict=True):
        graph.add_node((0, number), pose, 0)


def _packed(pose: Any) -> bytes:
    place, turn = pose.position, pose.orientation
    return _SEVEN.pack(place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)


def _packed_transform(transform: Any) -> bytes:
    place, turn = transform.translation, transform.rotation
    return _SEVEN.pack(place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w)


class _Cdr:
    def __init__(self, data: bytes) -> None:
        if not data.startswith(PLAIN_CDR):
            raise InputError('it is not little-endian CDR')
        self._data, self._at = data, _PREAMBLE

    def take(self, layout: struct.Struct, alignment: int = 4) -> tuple[Any, ...]:
        start = self._at + (_PREAMBLE - self._at) % alignment
        self._at = start + layout.size
        return layout.unpack_from(self._data, start)

    def sequence(self, kind: str) -> range:
        (count,) = self.take(_COUNT)
        if count > len(self._data):
            raise struct.error
        check_count('it', count, kind)
        return range(count)

    def stamp(self) -> int:
        """Of a header, whose frame is passed over."""
        seconds, nanoseconds, length = self.take(_HEADER)
        self._at += length
        return seconds * SECOND + nanoseconds

    def finish(self) -> None:
        if len(self._data) - self._at > _MOST_PADDING:
            raise InputError('it is too long, and so of a release with other fields')


def _pose_graph_bytes(reader: _Cdr) -> GraphMessage:
    graph = GraphMessage(POSE_TOPIC, usable_stamp(reader.stamp()))
    for _ in reader.sequence('poses'):
        stamp, (robot,), (key, pose) = reader.stamp(), reader.take(_INT), reader.take(_NODE, 8)
        graph.add_node((robot, key), pose, stamp)
    for _ in reader.sequence('edges'):
        stamp = reader.stamp()
        first, second, first_robot, second_robot, kind, pose, matrix = reader.take(_EDGE, 8)
        graph.add_edge(kind, (first_robot, first), (second_robot, second), pose, matrix, stamp)
    return graph


def _map_graph_bytes(reader: _Cdr) -> GraphMessage:
    graph = GraphMessage(MAP_TOPIC, usable_stamp(reader.stamp()))
    graph.map_from_odom = usable_pose(reader.take(_POSE, 8)[0])
    ids = [reader.take(_INT)[0] for _ in reader.sequence('poses')]
    _add_poses(graph, ids, [reader.take(_POSE, 8)[0] for _ in reader.sequence('poses')])
    for _ in reader.sequence('edges'):
        (first, second, kind), (pose, matrix) = reader.take(_LINK), reader.take(_MEASUREMENT, 8)
        graph.add_edge(kind, (0, first), (0, second), pose, matrix, 0)
    return graph
