"""The table of measurements that DPGO and Kimera-Multi write for each robot of a team."""

import re
from itertools import islice

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.graphs.records import INDEX_BITS, Edges, Records, require, to_poses
from robust_perception.io.table_layout import find_layout, is_row
from robust_perception.io.tables import parse_table
from robust_perception.io.text import Lines

_COLUMNS = (
    *('robot_src', 'robot_dst', 'pose_src', 'pose_dst'),
    *('tx', 'ty', 'tz', 'qx', 'qy', 'qz', 'qw'),
    *('tau', 'kappa', 'is_known_inlier'),
)
# Looser than the column's name, so that a folder's file with a retyped header is refused, not passed over.
_MARK = re.compile('robot.?src', re.IGNORECASE)
_HEADER_WITHIN = 100
_MOST_ROBOTS = 26
_MOST_POSES = 2**53  # The table holds floats.


def is_robot_csv(lines: Lines) -> bool:
    return any(map(_MARK.search, islice(lines, _HEADER_WITHIN)))


def parse_robot_csv(lines: Lines) -> Records:
    header = re.sub('[ -]', '_', ','.join(islice(lines, _HEADER_WITHIN)).lower())
    if missing := [name for name in _COLUMNS if name not in header]:
        raise InputError(f'its header lacks {", ".join(missing)}')
    table, start = parse_table(lines.data, _COLUMNS, kind='edges'), find_layout(lines, _COLUMNS).start
    numbers = np.array([number for number, line in enumerate(lines, 1) if number > start and is_row(line)])
    robots, indices, motions, tau, kappa, known = np.hsplit(table, [2, 4, 11, 12, 13])

    letters = _whole_numbers('a robot', robots, _MOST_ROBOTS, numbers) + np.uint64(ord('a'))
    ids = letters << np.uint64(INDEX_BITS) | _whole_numbers('a pose', indices, _MOST_POSES, numbers)
    require((known == 0) | (known == 1), known, numbers, 'is_known_inlier must be 0 or 1')
    information = np.zeros((len(ids), 6, 6))
    # kappa weighs the squared chordal distance, which is twice the squared angle.
    with np.errstate(over='ignore'):
        information[:, range(6), range(6)] = np.hstack([tau, 2 * kappa]).repeat(3, axis=1)
    return Records(edges=Edges(numbers, ids, to_poses(motions, numbers), information, known[:, 0]))


def _whole_numbers(what: str, values: np.ndarray, limit: int, lines: np.ndarray) -> np.ndarray:
    valid = (values >= 0) & (values < limit) & (values == np.floor(values))
    require(valid, values, lines, f'{what} must be a whole number from 0 to {limit - 1}')
    return values.astype(np.uint64)
