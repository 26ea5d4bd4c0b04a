"""PoseGraph and MapGraph in one form. docs/loop_closure.md#other-front-ends gives the conventions.

PoseGraph does not define its covariance's order. Kimera-Distributed and Kimera-PGMO, which fill it, copy
GTSAM's, and Kimera-VIO sends zeros.
A front end may send its whole graph again and again, so an edge is only decoded when it is asked for.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.graph.information import information_from_ros
from robust_perception.io.graphs.loop_records import Edge, checked_pose

POSE_TOPIC, MAP_TOPIC = 'pose_graph', 'map_graph'
ODOMETRY, LOOP, MERGED = 'odometry', 'loop', 'merged'
# A loop that the front end has rejected is a candidate like any other.
_ROLES = {
    POSE_TOPIC: {0: ODOMETRY, 1: LOOP, 3: LOOP},
    MAP_TOPIC: {0: ODOMETRY, 1: LOOP, 2: LOOP, 3: LOOP, 4: LOOP, 6: MERGED},
}
_KEYS = {POSE_TOPIC: re.compile(r'(-?[0-9]{1,10}):([0-9]{1,20})'), MAP_TOPIC: re.compile(r'()([0-9]{1,10})')}
_FROM_GTSAM = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)

End = tuple[int, int]
"""A robot, and the number of one of its poses."""


class Claim(NamedTuple):
    """An edge as it was sent. It is equal to its own resend, even if it holds NaN.

    Here and in `GraphMessage`, a pose is the bytes of seven doubles: x, y, z and a quaternion.
    """

    role: str
    first: End
    second: End
    pose: bytes
    matrix: bytes

    @property
    def pair(self) -> tuple[End, End]:
        return (self.first, self.second) if self.first < self.second else (self.second, self.first)


@dataclass
class GraphMessage:
    """A stamp of 0 means that there is none."""

    topic: str
    stamp: int
    claims: dict[Claim, int] = field(default_factory=dict)
    """Each with its stamp."""
    others: set[tuple[int, End, End]] = field(default_factory=set)
    """The type and ends of the edges that measure no pose from another."""
    nodes: dict[End, tuple[int, bytes]] = field(default_factory=dict)
    """The stamp of each, and where the front end puts it."""
    map_from_odom: np.ndarray | None = None
    _decoded: dict[Claim, Edge] = field(default_factory=dict)

    def add_edge(self, kind: int, first: End, second: End, pose: bytes, matrix: bytes, stamp: int) -> None:
        # A landmark has a negative id.
        if (role := _ROLES[self.topic].get(kind)) and first[1] >= 0 and second[1] >= 0:
            self.claims.setdefault(
                Claim(role if first[0] == second[0] else LOOP, first, second, pose, matrix), stamp
            )
        else:
            self.others.add((kind, first, second))

    def add_node(self, end: End, pose: bytes, stamp: int) -> None:
        # Kimera-PGMO lists the mesh's vertices after the poses, under the same numbers.
        if end[1] >= 0:
            self.nodes.setdefault(end, (stamp, pose))

    def key(self, end: End) -> str:
        return f'{end[0]}:{end[1]}' if self.topic == POSE_TOPIC else str(end[1])

    def edge(self, claim: Claim) -> Edge:
        """Raises InputError if it is malformed."""
        if claim not in self._decoded:
            pose = checked_pose(np.frombuffer(claim.pose).copy())
            if len(stated := np.frombuffer(claim.matrix)) != 36:
                raise InputError(f'its matrix has {len(stated)} numbers, not 36')
            matrices = (
                np.zeros((6, 6)),
                stated.reshape(6, 6) if self.topic == MAP_TOPIC else _information(claim.matrix),
            )
            stamp, keys = usable_stamp(self.claims[claim]), (self.key(claim.first), self.key(claim.second))
            self._decoded[claim] = Edge(claim.role == ODOMETRY, stamp, *keys, pose, *matrices)
        return self._decoded[claim]

    def node_stamp(self, end: End) -> int:
        return usable_stamp(self.nodes[end][0]) if end in self.nodes else 0

    def node_pose(self, end: End) -> np.ndarray | None:
        return usable_pose(self.nodes[end][1]) if end in self.nodes else None


def end_of(topic: str, key: str) -> End | None:
    """The reverse of `GraphMessage.key`."""
    match = _KEYS[topic].fullmatch(key)
    return (int(match[1] or 0), int(match[2])) if match else None


@lru_cache(maxsize=64)  # Kimera gives all edges of a kind one covariance.
def _information(covariance: bytes) -> np.ndarray:
    """GTSAM's covariance has the rotation first, and is in the second pose's axes already."""
    return information_from_ros(np.frombuffer(covariance).reshape(6, 6)[_FROM_GTSAM], np.eye(4))


def usable_pose(packed: bytes) -> np.ndarray | None:
    with suppress(InputError):
        return checked_pose(np.frombuffer(packed).copy()) if packed else None
    return None


def usable_stamp(stamp: int) -> int:
    return stamp if 0 < stamp < 2**31 * SECOND else 0
