"""A pose graph as g2o text, and its poses as a TUM trajectory."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.pose_graph import PoseGraph, in_plane
from robust_perception.io.graphs.g2o import LINE_TYPES
from robust_perception.io.graphs.records import INDEX_BITS, LARGEST_ID, robot_letters

_EXACT_AS_FLOAT = 2**53


def format_g2o(graph: PoseGraph, poses: np.ndarray, kept: np.ndarray) -> str:
    """The poses that are not NaN, and the edges of the mask `kept`."""
    ids, given = integer_ids(graph.keys), _given(poses)
    # A flat graph may still be anchored off the plane, which SE2 lines could not say.
    planar = graph.planar and in_plane(poses[given])
    vertex, edge = ('VERTEX_SE2', 'EDGE_SE2') if planar else ('VERTEX_SE3:QUAT', 'EDGE_SE3:QUAT')
    values_of = _planar_values if planar else pose_values
    rows, columns = np.transpose(LINE_TYPES[edge].entries)
    edge_values = np.hstack([values_of(graph.measurements[kept]), graph.information[kept][:, rows, columns]])
    vertex_heads = (f'{vertex} {key}' for key in ids[given].tolist())
    edge_heads = (f'{edge} {first} {second}' for first, second in ids[graph.edges[kept]].tolist())
    return _lines(vertex_heads, values_of(poses[given])) + _lines(edge_heads, edge_values)


def format_tum(graph: PoseGraph, poses: np.ndarray, kept: np.ndarray) -> str:
    """The poses that are not NaN, in the order of their stamps."""
    given = _given(poses)
    if not given.any():
        raise InputError('the graph has no poses for a trajectory: pass the estimate of optimize_graph')
    ids = integer_ids(graph.keys)
    order = np.argsort(ids)
    stamps = np.array(_stamps(ids[order]))
    return _lines(stamps[given[order]], pose_values(poses[order[given[order]]]))


def integer_ids(keys: Sequence[Hashable]) -> np.ndarray:
    """The keys if they are distinct 64-bit ids, as integers or in decimal, and otherwise their places."""
    ids = [int(text) for text in map(str, keys) if re.fullmatch(r'[0-9]{1,20}', text)]
    usable = len(set(ids)) == len(keys) and max(ids, default=0) <= LARGEST_ID
    return np.array(ids if usable else range(len(keys)), np.uint64)


def _stamps(ids: np.ndarray) -> list[str]:
    """For ascending ids. Readers take a stamp as a float in seconds, so the stamps must differ as such."""
    keys, letters = ids.tolist(), robot_letters(ids)
    if letters.all():
        indices = [key % 2**INDEX_BITS for key in keys]
        stride = 10 ** len(str(max(indices)))
        robots = np.unique(letters, return_inverse=True)[1].tolist()
        stamps = [str(robot * stride + index) for robot, index in zip(robots, indices, strict=True)]
    elif keys[-1] > _EXACT_AS_FLOAT:
        stamps = [f'{key // SECOND}.{key % SECOND:09d}' for key in keys]
    else:
        stamps = list(map(str, keys))
    return stamps if len(set(map(float, stamps))) == len(keys) else list(map(str, range(len(keys))))


def _given(poses: np.ndarray) -> np.ndarray:
    return ~np.isnan(poses[:, 0, 0])


def _planar_values(poses: np.ndarray) -> np.ndarray:
    return np.column_stack([poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])


def _lines(heads: Iterable[str], values: np.ndarray) -> str:
    rows = zip(heads, values.tolist(), strict=True)
    return ''.join(f'{head} {" ".join(map(repr, row))}\n' for head, row in rows)
