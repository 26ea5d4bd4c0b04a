"""Holds every pose that the nodes publish during the soak against the simulated truth."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage

from benchmarks.soak_inputs import DATUM, FORGED, START, Inputs, base_at
from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.geodesy import earth_from_enu, earth_points
from robust_perception.geometry.poses import inverse, pose_error, transform
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.nodes.qos import EDGES, LATCHED
from robust_perception.slam.keys import stored_time
from robust_perception.slam.timeline import REWIND

# Metres and degrees. Scans are 1.5 m apart, so the pose of a neighbour is wrong.
_DRIVE, _LOOP, _MATCHES = (1.0, 2.0), (0.5, 2.0), (0.05, 0.5)
# A datum from the first few fixes is rough, and its covariance says so. A false fix is 44 m off.
_EARTH = 5.0, 0.0
# A pass may lose its first scans, and a late scan from just before the first is taken for a new pass.
_EARLIEST_ORIGIN, _LATEST_ORIGIN = START - REWIND, START + 3 * SECOND
# Beside wheels, a `loop_closure` that follows the scans' odometry over a topic corrects that frame.
_ODOMETRY_FRAMES = 'odom', 'odom_by_scans'
REPEATS = 100
"""The most times that one input is solved."""
OUTPUTS = (
    'scan_registration/pose',
    'TF odom to base_link',
    'loop_closure/pose',
    'loop_closure/path',
    'loop_closure/accepted',
    'TF map to odom',
    'loop_closure/fix',
    'match_estimation/pose',
    'TF camera to source',
    'image_matches',
)


@dataclass
class Tally:
    arrivals: list[float] = field(default_factory=list)
    wrong: int = 0
    worst: tuple[float, float] = 0.0, 0.0


class Judge:
    def __init__(self, node: Node, inputs: Inputs) -> None:
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.complaints: list[str] = []
        self.maps, self.newest_scan = 0, START
        self.clock = 0.0
        """The seconds of the bag that have played."""
        self._inputs, self._origins = inputs, deque([inverse(base_at(START))], maxlen=2)
        self._map_origin: np.ndarray | None = None
        """That of the first pass, since the database keeps its frame."""
        for name, hear in (
            ('scan_registration/pose', self._on_scan_pose),
            ('loop_closure/pose', self._on_corrected_pose),
            ('match_estimation/pose', self._on_match_pose),
        ):
            node.create_subscription(PoseWithCovarianceStamped, name, partial(_hear_pose, name, hear), 100)
        node.create_subscription(Path, 'loop_closure/path', self._on_path, LATCHED)
        node.create_subscription(Odometry, 'loop_closure/accepted', self._on_accepted, EDGES)
        node.create_subscription(TFMessage, '/tf', self._on_transforms, 1000)
        node.create_subscription(PointCloud2, 'place_matching/map', self._on_map, 1, raw=True)
        node.create_subscription(NavSatFix, 'loop_closure/fix', self._on_fix, 100)
        node.create_subscription(PointCloud2, 'image_matches', self._on_image_matches, 10, raw=True)

    def _on_scan_pose(self, name: str, stamp: int, pose: np.ndarray) -> None:
        stamp = _first_solve(stamp, self._inputs.scan_truths)
        truth = self._inputs.scan_truths.get(stamp, base_at(stamp))
        at_origin = _EARLIEST_ORIGIN <= stamp <= _LATEST_ORIGIN and np.allclose(pose, np.eye(4), atol=1e-6)
        if at_origin and truth is not None and not np.array_equal(inverse(truth), self._origins[-1]):
            self._origins.append(inverse(truth))
        if self._map_origin is None:
            self._map_origin = self._origins[-1]
        if stamp not in self._inputs.scan_truths:
            self.newest_scan, self._inputs.latest_pose = stamp, (stamp, pose)
        self._judge(name, stamp, [self._drive_error(pose, truth)], _DRIVE)

    def _on_corrected_pose(self, name: str, stamp: int, pose: np.ndarray) -> None:
        self._judge(name, stamp, [self._map_error(pose, self._base_at(stamp))], _DRIVE)

    def _on_match_pose(self, name: str, stamp: int, pose: np.ndarray) -> None:
        truths = self._inputs.match_truths
        self._judge(name, stamp, [_error(pose, truths.get(_first_solve(stamp, truths)))], _MATCHES)

    def _on_path(self, message: Path) -> None:
        if message.poses and message.header.frame_id != FORGED:
            errors = [
                self._map_error(
                    _pose(each.pose.position, each.pose.orientation), self._base_at(stamp_of(each))
                )
                for each in message.poses
            ]
            self._judge('loop_closure/path', stamp_of(message), errors, _DRIVE)

    def _on_accepted(self, message: Odometry) -> None:
        keys = message.header.frame_id, message.child_frame_id
        first, second = (self._base_at(stored_time(key) or int(key)) for key in keys)
        error = _error(
            _pose(message.pose.pose.position, message.pose.pose.orientation), inverse(first) @ second
        )
        self._judge('loop_closure/accepted', stamp_of(message), [error], _LOOP)

    def _on_transforms(self, message: TFMessage) -> None:
        for each in message.transforms:
            name, stamp = f'TF {each.header.frame_id} to {each.child_frame_id}', stamp_of(each)
            pose = _pose(each.transform.translation, each.transform.rotation)
            if each.child_frame_id == 'base_link':
                self._on_scan_pose(name, stamp, pose)
            elif each.child_frame_id == 'source':
                self._on_match_pose(name, stamp, pose)
            elif each.child_frame_id in _ODOMETRY_FRAMES:  # Besides the drift, which is itself within bounds.
                errors = (self._map_error(pose, inverse(origin)) for origin in self._origins)
                self._judge(f'TF {each.header.frame_id} to odom', stamp, [min(errors)], _DRIVE)

    def _on_fix(self, message: NavSatFix) -> None:
        stamp, place = stamp_of(message), np.array([[message.latitude, message.longitude, message.altitude]])
        truth = transform(earth_from_enu(np.array(DATUM)), self._base_at(stamp)[:3, 3])
        self._judge('loop_closure/fix', stamp, [(math.dist(earth_points(place)[0], truth), 0.0)], _EARTH)

    def _on_image_matches(self, message: bytes) -> None:
        """They are putative, so they only have to keep coming."""
        self.tallies['image_matches'].arrivals.append(self.clock)

    def _on_map(self, message: bytes) -> None:
        self.maps += 1

    def _base_at(self, stamp: int) -> np.ndarray:
        truth = self._inputs.scan_truths.get(stamp)
        return base_at(stamp) if truth is None else truth

    def _drive_error(self, pose: np.ndarray, truth: np.ndarray | None) -> tuple[float, float]:
        """Topics have no common order, so a pose may still belong to the pass before."""
        return min(_error(pose, None if truth is None else origin @ truth) for origin in self._origins)

    def _map_error(self, pose: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
        return _error(pose, (self._origins[0] if self._map_origin is None else self._map_origin) @ truth)

    def _judge(
        self, name: str, stamp: int, errors: list[tuple[float, float]], bounds: tuple[float, float]
    ) -> None:
        tally, worst = self.tallies[name], np.max(errors, axis=0)
        tally.arrivals.append(self.clock)
        tally.worst = tuple(np.maximum(tally.worst, worst))
        if (worst > bounds).any():
            tally.wrong += 1
            self.complaints.append(
                f'{name} at {stamp / SECOND:.3f} s is off by {worst[0]:.2f} m and {worst[1]:.1f}°'
            )


def _first_solve(stamp: int, truths: dict[int, Any]) -> int:
    """On TF, each repeated solve goes out a nanosecond later."""
    return next((each for each in range(stamp, stamp - REPEATS, -1) if each in truths), stamp)


def _hear_pose(name: str, hear: Any, message: PoseWithCovarianceStamped) -> None:
    hear(name, stamp_of(message), _pose(message.pose.pose.position, message.pose.pose.orientation))


def _pose(position: Any, orientation: Any) -> np.ndarray:
    try:
        return pose_of(position, orientation)
    except InputError:
        return np.full((4, 4), math.nan)


def _error(pose: np.ndarray, truth: np.ndarray | None) -> tuple[float, float]:
    """Where the input holds no pose, any pose is wrong."""
    return (math.inf, math.inf) if truth is None or np.isnan(pose).any() else pose_error(pose, truth)
