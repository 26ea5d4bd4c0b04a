"""Which scans are worth looking up, and keeping. It is quick, so a node does it as the messages come."""

import math
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import (
    inverse,
    levelling_rotation,
    make_pose,
    pose_error,
    pose_values,
    transform,
)
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.fields import frame_name
from robust_perception.scans.deskewing import deskewed
from robust_perception.scans.planar.flatness import LASER_VOXEL, too_steep
from robust_perception.scans.preparation import kept, real_returns, sensor_voxel
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.backend.odometry_track import step_information
from robust_perception.slam.map.keyframes import Visit
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.places.odometry_history import OdometryHistory, Reading
from robust_perception.slam.places.settings import PlaceSettings
from robust_perception.slam.timeline import CLOCK_STEP, Timeline, stamp_at

_MOST_WAITING = 30
_RESTING_SHARE = 0.2
Part = tuple[int, int]
"""A run, and an unbroken stretch of odometry in it."""


@dataclass(frozen=True, eq=False)
class QueryScan:
    """A scan that is looked up among the keyframes, and may become one."""

    run: int
    """Counts the fresh starts."""
    key: str
    visit: Visit
    points: np.ndarray
    """About the sensor, with z up as far as the odometry knows. That of a 2D scan is 0."""
    base_from_points: np.ndarray
    voxel: float
    step: Edge | None
    """The odometry since the query before, unless it broke."""
    timeline: Timeline[OdometryPose]
    """The one that its key is on."""
    walk: np.ndarray | None = None
    intensities: np.ndarray | None = None

    def step_from(self, before: 'QueryScan') -> Edge:
        motion = inverse(before.visit.pose) @ self.visit.pose
        information = step_information(motion, before.walk, self.walk)
        return Edge(
            True,
            self.visit.time,
            before.key,
            self.key,
            pose_values(motion[None])[0],
            np.zeros((6, 6)),
            information,
        )


class KeyframeSelector:
    """Scans wait for their odometry and TF, so the order in which the three arrive changes nothing."""

    def __init__(self, settings: PlaceSettings, complain: Callable[[str, str], None]) -> None:
        """`complain` takes the kind of a mishap, and a sentence."""
        self.settings, self.frames, self._complain = settings, FrameTree(), complain
        self.counts = Counter(received_scans=0, received_odometry=0, unplaced_scans=0, invalid=0, late=0)
        self._waiting: deque[LidarScan] = deque()
        self.on_placed: Callable[[int], object] = lambda _: None
        """Hears the time of each scan that has a pose."""
        self.run = 0
        self.usual_voxel = 0.0
        """That of the map that it goes on from."""
        self.reset()

    @property
    def part(self) -> Part | None:
        return (self.run, self.odometry.buffer.parts[-1]) if self.odometry.buffer else None

    def reset(self) -> None:
        self.timeline: Timeline[OdometryPose] = Timeline()
        self._waiting.clear()
        self._scans, self._stamped = 0, False
        self._begin_run()

    def _begin_run(self) -> None:
        self.run += 1
        self.odometry = OdometryHistory()
        self._last: QueryScan | None = None
        self._passed: tuple[LidarScan, int] | None = None
        """The newest scan with its time, if it was too near the last query."""
        self._last_sigma, self._handled, self._chosen_voxel = 0.0, -1, 0.0
        self._was_planar, self.obstacle = False, ''
        """The transform that the oldest waiting scan lacks, in words."""

    def add_odometry(self, odometry: OdometryPose) -> list[QueryScan]:
        self.counts['received_odometry'] += 1
        try:
            odometry.check(self.odometry.frame if self.odometry.buffer else None)
        except InputError as error:
            self._skip('invalid', 'a message on odom', odometry.stamp, str(error))
            return []
        if self.odometry.stream.repeats(odometry, self.timeline.newest):
            self.counts['late'] += 1
            return []
        goes_on = self.odometry.stream.goes_on
        admission = self.timeline.admit(odometry.stamp, odometry, odometry.arrival, goes_on)
        for stamp, why in admission.skipped:
            self._skip('late', 'a message on odom', stamp, why)
        if admission.went_back:
            outcome = ', so the map starts afresh' if admission.restarts else f'; {CLOCK_STEP}'
            self._complain('rewind', f'odom {admission.went_back}{outcome}')
            self.frames.rewind(admission.taken[0][1].stamp)
        if admission.restarts:
            self._begin_run()
        for time, each in admission.taken:
            self.odometry.add(time, each, self.settings)
        return self.take()

    def add_scan(self, scan: LidarScan) -> list[QueryScan]:
        self.counts['received_scans'] += 1
        self._scans, self._stamped = self._scans + 1, self._stamped or scan.stamp != 0
        self._waiting.append(scan)
        if len(self._waiting) > _MOST_WAITING:
            self._give_up(self._waiting.popleft())
        return self.take()

    def pause(self) -> list[QueryScan]:
        """The scans have stopped. Where the robot has ended up matters most, so the last one is matched."""
        passed, self._passed = self._passed, None
        with suppress(MissingTransform, InputError):
            if passed and (query := self._select(*passed, _RESTING_SHARE)):
                return [query]
        return []

    def finish(self) -> list[QueryScan]:
        """No more input will come, so the scans that still wait are counted."""
        queries = self.take() + self.pause()
        while self._waiting:
            self._give_up(self._waiting.popleft())
        return queries

    def take(self) -> list[QueryScan]:
        """Of the waiting scans that can now be placed, those far enough from the last."""
        queries, self.obstacle = [], ''
        newest = self.odometry.buffer.times[-1] if self.odometry.buffer else -1
        for scan in list(self._waiting):
            if (time := self._time_of(scan)) is None or not self._handled < time <= newest:
                continue  # It waits for its odometry, which may be that of a bag's next round.
            try:
                if query := self._select(scan, time, 1.0):
                    queries.append(query)
                if self.odometry.at(time):
                    self.on_placed(time)
            except MissingTransform as error:
                self.obstacle = f'{error}. If odom gives the pose of the sensor, set base_frame to its frame'
                break
            except InputError as error:
                self._skip('invalid', 'the scan', scan.stamp, str(error))
            # One that a later scan has overtaken has a stray stamp, which the odometry could still reach.
            while (earlier := self._waiting.popleft()) is not scan:
                self._give_up(earlier)
            self._handled = time
        return queries

    def _time_of(self, scan: LidarScan) -> int | None:
        """As on the timeline, a stream may begin at zero, and one that stays there goes by its arrivals."""
        unstamped = not self._stamped and (self._scans > 1 or self.timeline.first != 0 or self.timeline.steps)
        # A scan from before a step of the clock may come after the odometry has told of it.
        return self.timeline.translate(scan.arrival if unstamped else scan.stamp, after=self._handled)

    def _select(self, scan: LidarScan, time: int, share: float) -> QueryScan | None:
        """If the robot has gone this share of the spacing."""
        if (reading := self.odometry.at(time)) is None:
            self._give_up(scan)
            return None
        pose, settings = reading.pose, self.settings
        before = self._last if self._last and self._last.visit.part == reading.part else None
        if scan.frame and before and self._progress(before, pose) < share:
            self._passed = scan, time
            return None
        self._passed = None
        usable = real_returns(scan.points, settings)
        base = frame_name(settings.base_frame) or self.odometry.base_frame or scan.frame
        base_from_sensor = self.frames.lookup(base, scan.frame, scan.stamp)
        points, times = kept(scan.points, usable), scan.times if settings.deskew else None
        if times is not None and (velocity := self.odometry.velocity(time, base_from_sensor)) is not None:
            points = deskewed(points, kept(times, usable), velocity)
        if refusal := too_few_points(points, 'scan', scan.is_planar, self.settings):
            raise InputError(refusal.reason)
        if scan.is_planar and (refusal := too_steep(base_from_sensor[2, :3])):
            raise InputError(refusal.reason)
        if not settings.voxel and (not self._chosen_voxel or scan.is_planar != self._was_planar):
            self._chosen_voxel = self.usual_voxel or (LASER_VOXEL if scan.is_planar else sensor_voxel(points))
        self._was_planar = scan.is_planar

        level = make_pose(levelling_rotation((pose @ base_from_sensor)[2, :3]))
        key = f'{settings.robot}/{time}' if settings.robot else str(time)
        query = QueryScan(
            self.run,
            key,
            self._visit(time, reading, before),
            transform(level, points * (1, 1, 0)) * (1, 1, 0) if scan.is_planar else transform(level, points),
            base_from_sensor @ inverse(level),
            settings.voxel or self._chosen_voxel,
            None,
            self.timeline,
            reading.walk,
            None if scan.intensities is None else kept(scan.intensities, usable),
        )
        self._last = replace(query, step=query.step_from(before)) if before else query
        self._last_sigma = reading.sigma
        return self._last

    def _progress(self, before: QueryScan, pose: np.ndarray) -> float:
        distance, degrees = pose_error(pose, before.visit.pose)
        spacing = self.settings.spacing(self.settings.voxel or before.voxel)
        return max(distance / spacing, math.radians(degrees) / self.settings.keyframe_turn)

    def _visit(self, time: int, reading: Reading, before: QueryScan | None) -> Visit:
        travel, drift = (self._last.visit.travel, self._last.visit.drift_bound) if self._last else (0.0, 0.0)
        if before:
            distance = pose_error(reading.pose, before.visit.pose)[0]
            travel += distance
            drift += max(self.settings.drift * distance, 3 * (reading.sigma - self._last_sigma))
        trail = self.odometry.trail(before.visit.time if before else 0, time, reading)
        stamp = stamp_at(time, self.timeline.steps)
        return Visit(time, stamp, reading.pose, reading.part, travel, drift, trail)

    def _give_up(self, scan: LidarScan) -> None:
        times, time = self.odometry.buffer.times, self._time_of(scan)
        if not times:
            why = 'no odometry has come'
        elif time is None:
            why = 'the clock has stepped back, so two poses have its stamp'
        elif not times[0] <= time <= times[-1]:
            first, last = ((each - self.timeline.time_of(0)) / SECOND for each in (times[0], times[-1]))
            why = f'odom is known from {first:.3f} to {last:.3f} s'
        elif time <= self._handled:
            why = 'it is not later than the one before it'
        else:
            why = self.obstacle or 'odom has a gap there'
        self._skip('unplaced_scans', 'the scan', scan.stamp, why)

    def _skip(self, kind: str, what: str, stamp: int, why: str) -> None:
        self.counts[kind] += 1
        self._complain(kind, f'skipped {what} at {stamp / SECOND:.3f} s: {why}')
