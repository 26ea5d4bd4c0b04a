"""Livox's CustomMsg, which has a message for each point, to arrays."""

import struct
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.limits import check_count

KIND = 'CustomMsg'
# In CDR a point's 19 bytes are padded to 20, except for the last.
_POINT, _PADDED = (
    np.dtype([('offset_time', 'u4'), ('x', 'f4'), ('y', 'f4'), ('z', 'f4'), ('reflectivity', 'u1')]),
    20,
)
_NAMES = 'offset_time', 'x', 'y', 'z'
_ENCAPSULATION = 4
# A stamp and a time base farther apart than this, in nanoseconds, are on different clocks.
_LONGEST_SWEEP = 500_000_000


def is_livox(message: Any) -> bool:
    return hasattr(message, 'timebase')


def decode_livox(message: Any, stamp: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The points, and their seconds from the stamp if they differ."""
    points = message.points
    check_count(f'the {KIND}', len(points), 'points')
    if isinstance(points, np.ndarray):
        rows = np.column_stack([points[name] for name in _NAMES]).astype(float)
    else:
        rows = np.array(list(map(attrgetter(*_NAMES), points)), float).reshape(-1, 4)
    late = int(message.timebase) - stamp
    times = (rows[:, 0] + (late if abs(late) < _LONGEST_SWEEP else 0)) * 1e-9
    timed = len(rows) and 0 < np.ptp(rows[:, 0]) < _LONGEST_SWEEP
    return np.ascontiguousarray(rows[:, 1:]), times if timed else None


def livox_intensities(message: Any) -> np.ndarray:
    points = message.points
    return np.array(
        points['reflectivity'] if isinstance(points, np.ndarray) else [each.reflectivity for each in points],
        float,
    )


def read_livox(data: bytes) -> Any:
    """From CDR, with its points as one array. rclpy would take longer than a sweep to make their objects."""
    try:
        order: Any = '<' if data[1] & 1 else '>'
        seconds, nanoseconds, length = struct.unpack_from(f'{order}iII', data, _ENCAPSULATION)
        frame = data[_ENCAPSULATION + 12 :][: max(length - 1, 0)].decode()
        start = _ENCAPSULATION + -(-(12 + length) // 8) * 8
        timebase, count = struct.unpack_from(f'{order}Q8xI', data, start)
        points = np.ndarray(count, _POINT.newbyteorder(order), data, start + 20, (_PADDED,))
    except (IndexError, TypeError, ValueError, struct.error):
        raise InputError(
            f'malformed {KIND}: its {len(data)} bytes do not hold the points that it lists'
        ) from None
    header = SimpleNamespace(stamp=SimpleNamespace(sec=seconds, nanosec=nanoseconds), frame_id=frame)
    return SimpleNamespace(header=header, timebase=timebase, points=points)
