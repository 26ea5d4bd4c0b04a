"""The vertices and edges of a pose-graph file, before their ids become places in a graph."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.errors import InputError

LARGEST_ID = 2**64 - 1
# A GTSAM symbol has a robot's letter in its top byte, and the pose's number below.
INDEX_BITS = 56

_FARTHEST = 1e12  # As in PoseGraph, which cannot name the line.
_QUATERNION_TOLERANCE = 0.05  # Admits one that was typed with two decimals.


class Vertices(NamedTuple):
    lines: np.ndarray
    ids: np.ndarray
    poses: np.ndarray


class Edges(NamedTuple):
    lines: np.ndarray
    ids: np.ndarray
    measurements: np.ndarray
    information: np.ndarray
    odometry: np.ndarray
    """1 or 0 where the file says whether an edge is odometry, and NaN where the ids must tell."""


class Records(NamedTuple):
    """Both kinds in the order of their lines. By default there are none."""

    vertices: Vertices = Vertices(np.empty(0, int), np.empty(0, np.uint64), np.empty((0, 4, 4)))
    edges: Edges = Edges(
        np.empty(0, int), np.empty((0, 2), np.uint64), np.empty((0, 4, 4)), np.empty((0, 6, 6)), np.empty(0)
    )
    skipped: Mapping[str, int] = {}


def join_records(parts: Sequence[Records]) -> Records:
    if len(parts) == 1:
        return parts[0]
    vertices, edges, skipped = zip(Records(), *parts, strict=True)
    return Records(
        Vertices(*map(np.concatenate, zip(*vertices, strict=True))),
        Edges(*map(np.concatenate, zip(*edges, strict=True))),
        dict(sum(map(Counter, skipped), Counter())),
    )


def robot_letters(ids: np.ndarray) -> np.ndarray:
    """The character code of each id's letter, and 0 for an id without one."""
    top = (ids >> np.uint64(INDEX_BITS)).astype(int)
    lower_case = top | 0x20
    return np.where((lower_case >= ord('a')) & (lower_case <= ord('z')), top, 0)


def to_poses(values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Rows of `x y yaw`, of `x y z roll pitch yaw`, or of `x y z qx qy qz qw`."""
    require(np.abs(values) < _FARTHEST, values, lines, f'a pose needs finite values below {_FARTHEST:g}')
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    if values.shape[1] == 3:
        cos, sin = np.cos(values[:, 2]), np.sin(values[:, 2])
        poses[:, :2, :2] = np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2, 2)
        poses[:, :2, 3] = values[:, :2]
        return poses
    if values.shape[1] == 6:
        rotations = Rotation.from_euler('xyz', values[:, 3:])
    else:
        lengths = np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
        require(np.abs(lengths - 1) < _QUATERNION_TOLERANCE, lengths, lines, 'a quaternion needs length 1')
        rotations = Rotation.from_quat(values[:, 3:])
    poses[:, :3, :3], poses[:, :3, 3] = rotations.as_matrix(), values[:, :3]
    return poses


def require(valid: np.ndarray, values: np.ndarray, lines: np.ndarray, rule: str) -> None:
    """Name the first value of a table that breaks the rule, and its line."""
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise InputError(f'line {lines[row]}: {rule}, not {values[row, column]:g}')
