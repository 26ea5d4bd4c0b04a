"""Long paths and line lists, serialised straight from arrays.

As message objects, 10,000 poses hold the interpreter lock for 0.3 s, and so delay verdicts and TF.
"""

import struct
import sys

import numpy as np
from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from robust_perception.geometry.frame_tree import SECOND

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
    rest = np.empty(
        len(poses) - 1, [('sec', 'i4'), ('nsec', 'u4'), ('name', f'S{len(name)}'), ('pose', 'f8', 7)]
    )
    rest['sec'], rest['nsec'] = np.divmod(stamps[1:], SECOND)
    rest['name'], rest['pose'] = name, poses[1:]
    return _CDR + first + poses[0].tobytes() + rest.tobytes()


def serialised_transforms(frame: str, children: list[str], stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A TFMessage, from rows of x, y, z and a quaternion."""
    data, parent = bytearray(struct.pack('=I', len(poses))), _padded(_string(frame), 4)
    for child, stamp, pose in zip(children, stamps.tolist(), poses, strict=True):
        data += struct.pack('=iI', *divmod(stamp, SECOND)) + parent + _string(child)
        data += bytes(-len(data) % 8) + pose.tobytes()
    return _CDR + data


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


def _string(text: str) -> bytes:
    return struct.pack('=I', len(text.encode()) + 1) + text.encode() + b'\0'


def _padded(data: bytes, multiple: int) -> bytes:
    return data + bytes(-len(data) % multiple)
