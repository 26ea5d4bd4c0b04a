"""Long paths and line lists, serialised straight from arrays, and back.

As message objects, 10,000 poses hold the interpreter lock for 0.3 s, and so delay verdicts and TF.
"""

import struct
import sys
from contextlib import suppress

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.messages.fields import frame_name, row_of, stamp_of

_CDR = bytes([0, sys.byteorder == 'little', 0, 0])
# No other field can hold these, since a string has no zero bytes.
_PLACEHOLDER = (2.0**100, -(2.0**200), 2.0**300)


def serialised_path(stamp: int, frame: str, stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A nav_msgs/Path, from rows of x, y, z and a quaternion."""
    name = _string(frame)
    head = _padded(struct.pack('=iI', *divmod(stamp, SECOND)) + name, 4) + struct.pack('=I', len(poses))
    if not len(poses):
        return _CDR + head
    # Doubles lie at multiples of 8, so the first pose is padded unlike the rest.
    first = _padded(head + struct.pack('=iI', *divmod(int(stamps[0]), SECOND)) + name, 8)
    name = _padded(name, 8)
    rest = np.empty(len(poses) - 1, _stamped_pose(len(name)))
    rest['sec'], rest['nsec'] = np.divmod(stamps[1:], SECOND)
    rest['name'], rest['pose'] = name, poses[1:]
    return _CDR + first + poses[0].tobytes() + rest.tobytes()


def path_arrays(data: bytes) -> tuple[str, np.ndarray, np.ndarray]:
    """The frame, stamps and poses of a serialised nav_msgs/Path. Quick for one from `serialised_path`."""
    with suppress(struct.error, ValueError):
        seconds, nanoseconds, length = struct.unpack_from('=iII', data, 4)
        frame, start = data[16 : 15 + length].decode(), 16 + length + -length % 4
        count, *first = struct.unpack_from('=IiI', data, start)
        layout = _stamped_pose(length + 4 + -(length + 4) % 8)
        begin = len(data) - (count - 1) * layout.itemsize
        rest = np.frombuffer(data, layout, count - 1, begin)
        stamps = np.append(first[0] * SECOND + first[1], rest['sec'].astype(np.int64) * SECOND + rest['nsec'])
        poses = np.vstack([np.frombuffer(data, 'f8', 7, begin - 56), rest['pose']])
        if serialised_path(seconds * SECOND + nanoseconds, frame, stamps, poses) == data:
            return frame_name(frame), stamps, poses
    path = deserialize_message(data, Path)
    rows = [row_of(each.pose) for each in path.poses]
    stamps = np.array([stamp_of(each) for each in path.poses], np.int64)
    return frame_name(path.header.frame_id), stamps, np.reshape(rows, (-1, 7))


def serialised_transforms(frame: str, children: list[str], stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A TFMessage, from rows of x, y, z and a quaternion."""
    data, parent = bytearray(struct.pack('=I', len(poses))), _padded(_string(frame), 4)
    for child, stamp, pose in zip(children, stamps.tolist(), poses, strict=True):
        data += struct.pack('=iI', *divmod(stamp, SECOND)) + parent + _string(child)
        data += bytes(-len(data) % 8) + pose.tobytes()
    return _CDR + data


def restamped_transform(data: bytes, stamp: int) -> bytes:
    """A serialised TFMessage, with another stamp on its first transform."""
    return data[:8] + struct.pack('=iI', *divmod(stamp, SECOND)) + data[16:]


def serialised_markers(markers: list[Marker], points: list[np.ndarray]) -> bytes:
    """A MarkerArray whose markers get these (n, 3) points.

    A Marker's fields differ between ROS releases, so rclpy serialises it with one point, which is replaced.
    """
    x, y, z = _PLACEHOLDER
    for marker, rows in zip(markers, points, strict=True):
        marker.points = [Point(x=x, y=y, z=z)] if len(rows) else []
    pieces = serialize_message(MarkerArray(markers=markers)).split(struct.pack('=3d', x, y, z))
    data = bytearray()
    for piece, rows in zip(pieces[:-1], (each for each in points if len(each)), strict=True):
        data += piece
        # In every release the count ends at a multiple of 8, so no padding follows it.
        data[-4:] = struct.pack('=I', len(rows))
        data += rows.astype(float).tobytes()
    return bytes(data + pieces[-1])


def _stamped_pose(name_bytes: int) -> np.dtype:
    return np.dtype([('sec', 'i4'), ('nsec', 'u4'), ('name', f'S{name_bytes}'), ('pose', 'f8', 7)])


def _string(text: str) -> bytes:
    return struct.pack('=I', len(text.encode()) + 1) + text.encode() + b'\0'


def _padded(data: bytes, multiple: int) -> bytes:
    return data + bytes(-len(data) % multiple)
