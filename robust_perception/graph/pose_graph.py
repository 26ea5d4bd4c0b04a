"""A pose graph as it was given."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import length_hint
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.limits import check_count

_ROTATION_TOLERANCE = 1e-3
# Beyond any map, and small enough that a product of a few squares stays finite.
_FARTHEST = 1e12
_OFF_PLANE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseGraph:
    """Poses and measurements of one from another. docs/graphs.md describes each field."""

    keys: Sequence[Hashable] = field(repr=False)
    """The poses' names."""

    edges: np.ndarray = field(repr=False)
    """(m, 2): the places in `keys` of each edge's first and second pose."""

    measurements: np.ndarray = field(repr=False)
    """(m, 4, 4): the second pose in the frame of the first."""

    information: np.ndarray = field(repr=False)
    """(m, 6, 6), over x, y, z and a rotation vector, in the second pose's axes. Zeros mean not stated."""

    odometry: np.ndarray = field(repr=False)
    """(m,): true for odometry, false for a loop closure."""

    poses: np.ndarray | None = field(default=None, repr=False)
    """(n, 4, 4), NaN where not given. Each connected part keeps its first pose there."""

    skipped: Mapping[str, int] = field(default_factory=dict)
    """How many lines of each unknown type the file had."""

    def __post_init__(self) -> None:
        check_count('the graph', len(self.keys), 'poses')
        check_count('the graph', length_hint(self.edges), 'edges')
        edges = _edges(self.edges, len(self.keys))
        checked = {
            'edges': edges,
            'measurements': _rigid('measurements', self.measurements, len(edges)),
            'information': _shaped('information', self.information, (len(edges), 6, 6)),
            'odometry': _shaped('odometry', self.odometry, (len(edges),)) != 0,
        }
        if self.poses is not None:
            checked['poses'] = _rigid('poses', self.poses, len(self.keys), optional=True)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        loops = np.count_nonzero(~self.odometry)
        return f'PoseGraph({len(self.keys)} poses, {len(self.edges) - loops} odometry edges, {loops} loops)'

    @property
    def planar(self) -> bool:
        """Whether every measurement is a motion in the x-y plane."""
        return in_plane(self.measurements)


def in_plane(poses: np.ndarray) -> bool:
    return bool(np.all(np.abs(poses[:, 2] - (0, 0, 1, 0)) <= _OFF_PLANE_TOLERANCE))


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(name, values)
    if array.shape != shape and (array.size or shape[0]):
        raise InputError(f'{name} must have shape {shape}, not {array.shape}')
    return array.reshape(shape)


def _edges(values: Any, pose_count: int) -> np.ndarray:
    edges = as_numbers('edges', values)
    edges = _shaped('edges', edges, (len(np.atleast_1d(edges)), 2))
    valid = ((edges >= 0) & (edges < pose_count) & (edges == np.floor(edges))).all(axis=1)
    if not valid.all():
        row = np.argmin(valid)
        raise InputError(f'edges[{row}] is {edges[row]}, but must be two places among {pose_count} keys')
    return edges.astype(np.int64)


def _rigid(name: str, values: Any, count: int, optional: bool = False) -> np.ndarray:
    poses = _shaped(name, values, (count, 4, 4))
    x, y, z = poses[:, :3, :3].transpose(2, 1, 0)
    with np.errstate(invalid='ignore', over='ignore'):
        faults = [(x * x).sum(0) - 1, (y * y).sum(0) - 1, (x * y).sum(0), *(np.cross(x, y, axis=0) - z)]
    valid = (np.abs(faults) < _ROTATION_TOLERANCE).all(0) & (np.abs(poses[:, :3, 3]) < _FARTHEST).all(1)
    if optional:
        valid |= np.isnan(poses[:, 0, 0])
    if not valid.all():
        raise InputError(
            f'{name}[{np.argmin(valid)}] is not a rotation and a translation below {_FARTHEST:g}'
        )
    return poses
