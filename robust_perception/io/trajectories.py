"""Trajectories in the TUM format: a row is a stamp in seconds, a position and a quaternion."""

from contextlib import suppress
from itertools import product

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.table_layout import find_layout
from robust_perception.io.tables import parse_table
from robust_perception.io.text import Lines, to_narrow

_HEADERS = [
    (stamp, *position, 'qx', 'qy', 'qz', 'qw')
    for stamp, position in product(('timestamp', 'time', 'stamp', 't'), (('tx', 'ty', 'tz'), 'xyz'))
]
_FARTHEST = 1e12


def read_positions(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Rising stamps in seconds, and a position for each, which is NaN where the file says so."""
    with naming_failures('read', path):
        data = to_narrow(read_bytes(path))
        rows = parse_table(data, _columns(Lines(data)), kind='poses')
        _refuse(~np.isfinite(rows[:, 0]), 'its stamp is not finite')
        _refuse(abs(rows[:, 1:4]).max(axis=1) > _FARTHEST, 'its position is out of range')
        # Only positions are compared, but this shows columns in another order. Zeros stand for no rotation.
        lengths = np.hypot.reduce(rows[:, 4:], axis=1)
        cause = f'its quaternion is not of length 1, so the columns are not {" ".join(_HEADERS[0])}'
        _refuse((abs(lengths - 1) > 0.1) & (lengths != 0), cause)
        stamps, kept = np.unique(rows[:, 0], return_index=True)
        if len(stamps) < len(rows) / 2:
            raise InputError(
                f'its {len(rows)} poses have only {len(stamps)} stamps: save them with more digits'
            )
        if (count := np.isfinite(rows[kept, 1:4]).all(axis=1).sum()) < 3:
            raise InputError(f'an alignment takes 3 positions, and it has {count}')
        return stamps, rows[kept, 1:4]


def _columns(lines: Lines) -> tuple[str, ...]:
    """The format has no header, so tools that write one differ in its names."""
    for names in _HEADERS:
        with suppress(InputError):
            if find_layout(lines, names).header:
                return names
    if (width := find_layout(lines, _HEADERS[0]).width) == 12:
        raise InputError(f"its rows have {width} numbers, as KITTI's poses, and not {' '.join(_HEADERS[0])}")
    return _HEADERS[0]


def _refuse(faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        raise InputError(f'pose {np.argmax(faulty) + 1}: {cause}')
