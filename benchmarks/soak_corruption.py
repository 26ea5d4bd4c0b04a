"""Ways to corrupt a message. Each changes a good one in place, or returns the bytes to send instead."""

import array
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.serialization import serialize_message

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.messages.fields import stamp_of
from robust_perception.nodes.ros_messages import ros

Corruption = Callable[[Any, np.random.Generator], bytes | None]
_FAR_AHEAD = 100_000 * SECOND
# These kinds are sent this long after they were measured.
DELAYS = {'late': SECOND // 3, 'very late': 3 * SECOND}


def _keep(message: Any, random: np.random.Generator) -> None:
    """The message is wrong as it stands."""


def _assign(path: str, value: Any) -> Corruption:
    """`path` is dotted, with numbers for the entries of a list."""

    def corrupt(message: Any, random: np.random.Generator) -> None:
        *parents, name = path.split('.')
        for each in parents:
            message = message[int(each)] if each.isdigit() else getattr(message, each)
        setattr(message, name, value)

    return corrupt


def _restamp(change: Callable[[int], int]) -> Corruption:
    def corrupt(message: Any, random: np.random.Generator) -> None:
        message.header = ros.header(max(change(stamp_of(message)), 0), message.header.frame_id)

    return corrupt


def _refill(change: Callable[[np.ndarray, np.random.Generator], np.ndarray]) -> Corruption:
    """`change` maps the rows of a cloud whose fields all have one type."""

    def corrupt(message: Any, random: np.random.Generator) -> None:
        kind = f'<f{message.point_step // len(message.fields)}'
        rows = np.frombuffer(message.data, kind).reshape(message.width, -1)
        rows = np.ascontiguousarray(change(rows, random), kind)
        message.data, message.width, message.row_step = (
            array.array('B', rows.tobytes()),
            len(rows),
            rows.nbytes,
        )

    return corrupt


def _sprinkle(value: float) -> Corruption:
    return _refill(lambda rows, random: np.where(random.random((len(rows), 1)) < 0.1, value, rows))


def _cut_short(message: Any, random: np.random.Generator) -> bytes:
    data: bytes = serialize_message(message)
    return data[: random.integers(8, len(data) - 8)]


def _not_utf8(message: Any, random: np.random.Generator) -> bytes:
    message.header.frame_id = 'unreadable'
    data: bytes = serialize_message(message)
    return data.replace(b'unreadable', b'\xff\xfe\xc0readabl')


def _bad_poses(position: str, orientation: str) -> dict[str, Corruption]:
    def no_rotation(message: Any, random: np.random.Generator) -> None:
        for axis in 'xyzw':
            _assign(f'{orientation}.{axis}', 0.0)(message, random)

    return {
        'NaN position': _assign(f'{position}.x', math.nan),
        'infinite position': _assign(f'{position}.z', math.inf),
        'NaN quaternion': _assign(f'{orientation}.w', math.nan),
        'zero quaternion': no_rotation,
    }


STAMPS = {
    'zero stamp': _restamp(lambda stamp: 0),
    'stamp far ahead': _restamp(lambda stamp: stamp + _FAR_AHEAD),
}
# These leave nothing that a pose could be found from.
RUINED_CLOUD = {
    'no rows': _refill(lambda rows, random: rows[:0]),
    'one row': _refill(lambda rows, random: rows[:1]),
    'all NaN': _refill(lambda rows, random: rows * math.nan),
    'all zero': _refill(lambda rows, random: rows * 0),
    'one point': _refill(lambda rows, random: rows * 0 + rows[0]),
    'one upright line': _refill(
        lambda rows, random: np.linspace(rows[0], rows[0] + np.resize([0, 0, 9], rows.shape[1]), len(rows))
    ),
    'noise': _refill(lambda rows, random: random.uniform(-20, 20, rows.shape)),
    'random bytes': _refill(
        lambda rows, random: np.frombuffer(random.bytes(rows.nbytes), rows.dtype).reshape(rows.shape)
    ),
    'wrong byte order': _assign('is_bigendian', True),
    'short data': _assign('data', array.array('B', bytes(100))),
    'huge width': _assign('width', 2**32 - 1),
    'huge height': _assign('height', 2**32 - 1),
    'no point step': _assign('point_step', 0),
    'no fields': _assign('fields', []),
    'unknown datatype': _assign('fields.0.datatype', 99),
    'field past the point': _assign('fields.1.offset', 2**31),
    'overlapping fields': _assign('fields.1.offset', 0),
    'cut short': _cut_short,
}
CLOUD = {
    **RUINED_CLOUD,
    **STAMPS,
    'late': _keep,
    'very late': _keep,
    'some NaN': _sprinkle(math.nan),
    'some infinite': _sprinkle(math.inf),
    'some zero': _sprinkle(0.0),
    'some huge': _sprinkle(1e30),
    'stale row step': _assign('row_step', 7),
    'no frame': _assign('header.frame_id', ''),
    'unknown frame': _assign('header.frame_id', '<nowhere>'),
    'frame not UTF-8': _not_utf8,
}
POSE = {**_bad_poses('pose.pose.position', 'pose.pose.orientation'), 'cut short': _cut_short}
ODOMETRY = {
    **POSE,
    **STAMPS,
    'repeated': _keep,
    'stamp behind': _restamp(lambda stamp: stamp - SECOND // 1000),
}
CANDIDATE = {
    **POSE,
    'false': _keep,
    'huge position': _assign('pose.pose.position.x', 1e200),
    'zero covariance': _assign('pose.covariance', np.zeros(36)),
    'NaN covariance': _assign('pose.covariance', np.full(36, math.nan)),
    'negative covariance': _assign('pose.covariance', -np.eye(6).ravel()),
    'no key': _assign('child_frame_id', ''),
    'key not a stamp': _assign('child_frame_id', 'kitchen'),
    'key past 64 bits': _assign('child_frame_id', '9' * 40),
    'key not UTF-8': _not_utf8,
}
TRANSFORM = {
    **_bad_poses('transforms.0.transform.translation', 'transforms.0.transform.rotation'),
    'no transforms': _assign('transforms', []),
    'no child': _assign('transforms.0.child_frame_id', ''),
    'its own parent': _assign('transforms.0.header.frame_id', 'lidar'),
}
PATH = {**_bad_poses('poses.0.pose.position', 'poses.0.pose.orientation'), 'no poses': _assign('poses', [])}
IMU = {
    'NaN acceleration': _assign('linear_acceleration.z', math.nan),
    'no acceleration': _assign('linear_acceleration.z', 0.0),
    'upside down': _assign('linear_acceleration.z', -9.81),
    'huge acceleration': _assign('linear_acceleration.x', 1e300),
    'NaN quaternion': _assign('orientation.w', math.nan),
    'cut short': _cut_short,
}
CAMERA = {
    'zero matrix': _assign('k', np.zeros(9)),
    'NaN matrix': _assign('k', np.full(9, math.nan)),
    'unknown lens': _assign('distortion_model', 'crystal_ball'),
    'short distortion': _assign('d', [0.1]),
    'cut short': _cut_short,
}
FIX = {
    **STAMPS,
    'a street off': lambda message, random: setattr(message, 'latitude', message.latitude + 4e-4),
    'another continent': _assign('longitude', -100.0),
    'no fix': _assign('status.status', -1),
    'NaN latitude': _assign('latitude', math.nan),
    'past the pole': _assign('latitude', 100.0),
    'NaN altitude': _assign('altitude', math.nan),
    'huge altitude': _assign('altitude', 1e300),
    'NaN covariance': _assign('position_covariance', np.full(9, math.nan)),
    'negative covariance': _assign('position_covariance', -np.eye(3).ravel()),
    'unknown frame': _assign('header.frame_id', '<nowhere>'),
    'cut short': _cut_short,
}
LASER = {
    'beside the cloud': _keep,
    'no ranges': _assign('ranges', []),
    'NaN angles': _assign('angle_increment', math.nan),
    'cut short': _cut_short,
}
IMAGE = {
    **STAMPS,
    'random bytes': lambda message, random: setattr(
        message, 'data', array.array('B', random.bytes(len(message.data)))
    ),
    'short data': _assign('data', array.array('B', bytes(100))),
    'huge width': _assign('width', 2**32 - 1),
    'no height': _assign('height', 0),
    'unknown encoding': _assign('encoding', 'sepia'),
    'cut short': _cut_short,
}
