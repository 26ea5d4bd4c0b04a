"""Which scans are worth matching. It is quick, so a node does it as the messages come."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import (
    inverse,
    levelling_rotation,
    make_pose,
    pose_error,
    rotated_covariance,
    transform,
)
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.fields import frame_name, stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.io.messages.point_times import decode_times
from robust_perception.scans.deskewing import deskewed
from robust_perception.scans.preparation import choose_voxel, kept, usable_points
from robust_perception.scans.verification import too_few_points
from robust_perception.slam.backend.graph_files import pose_values
from robust_perception.slam.backend.odometry_stream import OdomMessage
from robust_perception.slam.backend.odometry_track import step_information
from robust_perception.slam.map.keyframes import Visit
from robust_perception.slam.places.odometry_history import OdometryHistory, Reading
from robust_perception.slam.places.settings import PlaceSettings
from robust_perception.slam.stamps import StampOrder

_MOST_WAITING = 30
_RESTING_SHARE = 0.2
Part = tuple[int, int]
"""A run, and an unbroken stretch of odometry in it."""


@dataclass(frozen=True, eq=False)
class QueryScan:
    run: int
    """Counts the fresh starts."""
    key: str
    visit: Visit
    points: np.ndarray
    """About the sensor, with z up as far as the odometry knows."""
    base_from_points: np.ndarray
    voxel: float
    step: Edge | None
    """The odometry since the query before, unless it broke."""


class KeyframeSelector:
    """Scans wait for their odometry and TF, so the order in which the three arrive changes nothing."""

    def __init__(self, settings: PlaceSettings, complain: Callable[[str, str], None]) -> None:
        """`complain` takes the kind of a mishap, and a sentence."""
        self.settings, self.frames, self._complain = settings, FrameTree(), complain
        self.counts = Counter(received_scans=0, received_odometry=0, unplaced_scans=0, invalid=0, late=0)
        self._waiting: dict[int, Any] = {}
        """By the order of their arrival."""
        self.run, self._base_frame = 0, ''
        self.reset()

    @property
    def part(self) -> Part | None:
        return (self.run, self.odometry.readings[-1].part) if self.odometry.readings else None

    def reset(self) -> None:
        self._order: StampOrder[OdomMessage] = StampOrder()
        self._waiting.clear()
        self._begin_run()

    def _begin_run(self) -> None:
        self.run += 1
        self.odometry = OdometryHistory()
        self._last: QueryScan | None = None
        self._passed: Any = None
        """The newest scan, if it was too near the last query."""
        self._last_sigma, self._handled, self._chosen_voxel = 0.0, -1, 0.0
        self.obstacle = ''
        """The transform that the oldest waiting scan lacks, in words."""

    def add_odom(self, message: Any) -> list[QueryScan]:
        self.counts['received_odometry'] += 1
        try:
            odom = OdomMessage.checked(message, self.odometry.frame if self.odometry.readings else None)
        except InputError as error:
            self._skip('invalid', f'a message on odom at {stamp_of(message) / SECOND:.3f} s', str(error))
            return []
        admitted, self._base_frame = self._order.admit(odom.stamp, odom), frame_name(message.child_frame_id)
        for stamp, why in self._order.skipped:
            self._skip('late', f'a message on odom at {stamp / SECOND:.3f} s', why)
        if (end := self._order.rewound_from) is not None:
            start = admitted[0].stamp
            self._complain(
                'rewind',
                f'odom went back from {end / SECOND:.3f} to {start / SECOND:.3f} s, so the map starts afresh',
            )
            self.frames.rewind(start)
            self._begin_run()
        for each in admitted:
            self.odometry.add(each, self.settings)
        return self.take()

    def add_scan(self, message: Any) -> list[QueryScan]:
        self.counts['received_scans'] += 1
        number = self.counts['received_scans']
        self._waiting[number] = message
        if overdue := self._waiting.pop(number - _MOST_WAITING, None):
            self._give_up(overdue)
        return self.take()

    def pause(self) -> list[QueryScan]:
        """The scans have stopped. Where the robot has ended up matters most, so the last one is matched."""
        message, self._passed = self._passed, None
        with suppress(MissingTransform, InputError):
            if message and (query := self._select(message, _RESTING_SHARE)):
                return [query]
        return []

    def finish(self) -> list[QueryScan]:
        """No more input will come, so the scans that still wait are counted."""
        queries = self.take() + self.pause()
        while self._waiting:
            self._give_up(self._waiting.pop(min(self._waiting)))
        return queries

    def take(self) -> list[QueryScan]:
        """Of the waiting scans that can now be placed, those far enough from the last."""
        queries, self.obstacle = [], ''
        newest = self.odometry.readings[-1].stamp if self.odometry.readings else -1
        for number, message in list(self._waiting.items()):
            if not self._handled < (stamp := stamp_of(message)) <= newest:
                continue  # It waits for its odometry, which may be that of a bag's next round.
            try:
                if query := self._select(message, 1.0):
                    queries.append(query)
            except MissingTransform as error:
                self.obstacle = f'{error}. If odom gives the pose of the sensor, set base_frame to its frame'
                break
            except InputError as error:
                self._skip('invalid', f'the scan at {stamp / SECOND:.3f} s', str(error))
            self._handled = stamp
            del self._waiting[number]
        return queries

    def _select(self, message: Any, share: float) -> QueryScan | None:
        """If the robot has gone this share of the spacing."""
        stamp, sensor, settings = stamp_of(message), frame_name(message.header.frame_id), self.settings
        if not sensor:
            raise InputError('malformed PointCloud2: header.frame_id is empty')
        if (found := self.odometry.at(stamp)) is None:
            self._give_up(message)
            return None
        pose, reading = found
        before = self._last if self._last and self._last.visit.part == reading.part else None
        if before and self._progress(before, pose) < share:
            self._passed = message
            return None
        self._passed = None
        base = frame_name(settings.base_frame) or self._base_frame or sensor
        base_from_sensor = self.frames.lookup(base, sensor, stamp)
        points = self._points(message, stamp, base_from_sensor)
        if refusal := too_few_points(points, 'scan'):
            raise InputError(refusal.reason)
        if not settings.voxel and not self._chosen_voxel:
            self._chosen_voxel = choose_voxel(points)

        level = make_pose(levelling_rotation((pose @ base_from_sensor)[2, :3]))
        key = f'{settings.robot}/{stamp}' if settings.robot else str(stamp)
        self._last = QueryScan(
            self.run,
            key,
            self._visit(stamp, pose, reading, before),
            transform(level, points),
            base_from_sensor @ inverse(level),
            settings.voxel or self._chosen_voxel,
            _step(before, key, stamp, pose) if before else None,
        )
        self._last_sigma = reading.sigma
        return self._last

    def _points(self, message: Any, stamp: int, base_from_sensor: np.ndarray) -> np.ndarray:
        """The usable ones, as the sensor would have seen them all at the stamp."""
        points = decode_points(message)
        usable = usable_points(points, self.settings)
        times = decode_times(message, points) if self.settings.deskew else None
        if times is None or (velocity := self.odometry.velocity(stamp, base_from_sensor)) is None:
            return kept(points, usable)
        return deskewed(kept(points, usable), kept(times, usable), velocity)

    def _progress(self, before: QueryScan, pose: np.ndarray) -> float:
        distance, degrees = pose_error(pose, before.visit.pose)
        spacing = self.settings.spacing(self.settings.voxel or before.voxel)
        return max(distance / spacing, math.radians(degrees) / self.settings.keyframe_turn)

    def _visit(self, stamp: int, pose: np.ndarray, reading: Reading, before: QueryScan | None) -> Visit:
        travel, drift_bound = (
            (self._last.visit.travel, self._last.visit.drift_bound) if self._last else (0.0, 0.0)
        )
        if before:
            distance = pose_error(pose, before.visit.pose)[0]
            travel += distance
            drift_bound += max(self.settings.drift * distance, 3 * (reading.sigma - self._last_sigma))
        samples = self.odometry.trail(reading.part, before.visit.stamp if before else 0, stamp)
        stamps = np.array([*(each.stamp for each in samples), stamp])
        trail = np.array([*(each.pose for each in samples), *pose_values(pose[None])])
        return Visit(stamp, pose, reading.part, travel, drift_bound, stamps, trail)

    def _give_up(self, message: Any) -> None:
        readings, stamp = self.odometry.readings, stamp_of(message)
        if not readings:
            why = 'no odometry has come'
        elif not readings[0].stamp <= stamp <= readings[-1].stamp:
            why = (
                f'odom is known from {readings[0].stamp / SECOND:.3f} to {readings[-1].stamp / SECOND:.3f} s'
            )
        elif stamp <= self._handled:
            why = 'it is not later than the one before it'
        else:
            why = self.obstacle or 'odom has a gap there'
        self._skip('unplaced_scans', f'the scan at {stamp / SECOND:.3f} s', why)

    def _skip(self, kind: str, what: str, why: str) -> None:
        self.counts[kind] += 1
        self._complain(kind, f'skipped {what}: {why}')


def _step(before: QueryScan, key: str, stamp: int, pose: np.ndarray) -> Edge:
    motion = inverse(before.visit.pose) @ pose
    covariance = rotated_covariance(np.linalg.inv(step_information(motion)), motion[:3, :3])
    return Edge(True, stamp, before.key, key, pose_values(motion[None])[0], covariance)
