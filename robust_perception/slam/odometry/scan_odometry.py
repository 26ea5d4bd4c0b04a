"""Clouds, a map, TF and an IMU in; poses and a transform out. Messages are those of rclpy or of rosbags."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import FrameTree, MissingTransform
from robust_perception.geometry.poses import inverse
from robust_perception.io.messages.fields import frame_name, pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.io.messages.point_times import decode_times
from robust_perception.scans.preparation import usable_points
from robust_perception.slam.odometry.gravity import ImuGravity
from robust_perception.slam.odometry.raw_cloud import RawCloud
from robust_perception.slam.odometry.report import Link, PoseEstimate, ScanReport
from robust_perception.slam.odometry.scan_tracking import Reference, Track, step
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.stamps import StampOrder

# Only a global search reads these, so a change to one re-solves by searching.
_SEARCH_SETTINGS = (
    'method',
    'noise_bound',
    'noise_range',
    'deadline',
    'levelling',
    'keypoints',
    'hypotheses',
)


@dataclass(frozen=True, eq=False)
class _State:
    track: Track
    map_from_odom: np.ndarray | None = None
    hint: np.ndarray | None = None
    """Where the user says the base is."""


class ScanOdometry:
    """Call it from one thread. `frames` and `imu` may be fed from another."""

    def __init__(self, settings: ScanOdometrySettings) -> None:
        self.settings = settings
        self.frames, self.imu = FrameTree(), ImuGravity()
        self._map: Reference | None = None
        self._map_frame = ''
        self.reset()

    @property
    def world_frame(self) -> str:
        if self.settings.reference == 'keyframe':
            return self.settings.odom_frame or 'odom'
        return self._map_frame or self.settings.map_frame or 'map'

    @property
    def reference(self) -> Reference | None:
        return self._map if self.settings.reference == 'map' else self._state.track.reference

    def reset(self) -> None:
        """Forget the pose and the keyframe. The map stays."""
        self._restart(_State(Track()))
        self._latest: tuple[Any, np.ndarray] | None = None
        self._order: StampOrder[int] = StampOrder()

    def configure(self, settings: ScanOdometrySettings) -> None:
        """Takes effect on the next `process` or `redo`."""
        if settings.reference != self.settings.reference:
            self._restart(_State(Track()))
        self._search_on_redo |= any(
            getattr(settings, n) != getattr(self.settings, n) for n in _SEARCH_SETTINGS
        )
        self.settings = settings

    def set_map(self, points: np.ndarray | None, frame: str = '') -> bool:
        """Replace the map, or remove it. Returns False if it is the one already held."""
        held = self._map if frame == self._map_frame else None
        if held and points is not None and np.array_equal(points, held.cloud.points, equal_nan=True):
            return False
        self._map, self._map_frame = (
            None if points is None else Reference(RawCloud(points, is_map=True)),
            frame,
        )
        return True

    def set_initial_pose(self, message: Any) -> bool:
        """Track from this PoseWithCovarianceStamped of the base. Odometry ignores it, and returns False."""
        frame = frame_name(message.header.frame_id)
        if self.settings.reference != 'map':
            return False
        if frame not in ('', self.world_frame):
            raise InputError(f'it is in the frame {frame!r}, not in {self.world_frame!r}')
        hint = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        self._restart(_State(Track(chosen_voxel=self._state.track.chosen_voxel), hint=hint))
        return True

    def process(self, message: Any) -> ScanReport:
        stamp = stamp_of(message)
        try:
            points = decode_points(message)
            if not frame_name(message.header.frame_id):
                raise InputError('malformed PointCloud2: header.frame_id is empty')
        except InputError as error:
            return ScanReport(stamp, 'bad_input', str(error))

        # A scan is registered by its points, so a stamp that repeats or leaps ahead does no harm.
        order, rewound = self._order, False
        if stamp != order.newest:
            if stamp not in order.admit(stamp, stamp) and not order.leaps(stamp):
                return ScanReport(
                    stamp, 'out_of_order', 'a scan is older than the one before it, and was skipped'
                )
            if rewound := order.rewound_from is not None:
                self._state = _State(Track())
                self.frames.rewind(stamp)
        self._restart(self._state)
        self._latest = message, points
        report = self._solve(message, points)
        report.values['rewound'] = rewound
        return report

    def redo(self) -> ScanReport | None:
        """Solve the latest scan again, from the state before it."""
        return self._solve(*self._latest) if self._latest else None

    def _restart(self, state: _State) -> None:
        self._state = self._before_latest = state
        self._search_on_redo = False

    def _solve(self, message: Any, points: np.ndarray) -> ScanReport:
        started = time.perf_counter()
        stamp = stamp_of(message)
        times = decode_times(message, points) if self.settings.deskew else None
        try:
            report = self._place(frame_name(message.header.frame_id), stamp, points, times)
        except MissingTransform as error:
            report = ScanReport(stamp, 'no_transform', f'the scan cannot be placed on the base: {error}')
        report.values['points'] = len(points)
        report.values['dropped_points'] = len(points) - int(
            np.count_nonzero(usable_points(points, self.settings))
        )
        report.values['seconds'] = time.perf_counter() - started
        return report

    def _place(self, sensor: str, stamp: int, points: np.ndarray, times: np.ndarray | None) -> ScanReport:
        settings, state, in_map = self.settings, self._before_latest, self.settings.reference == 'map'
        if in_map and self._map is None:
            return ScanReport(
                stamp, 'no_map', 'there is no map: set map_file, or publish one on the topic map'
            )
        base = frame_name(settings.base_frame) or sensor
        sensor_from_base = self.frames.lookup(sensor, base, stamp, settings.transform_timeout)
        odom_from_sensor, no_odometry = self._odometry(sensor, stamp) if in_map else (None, '')

        if settings.always_search or self._search_on_redo:
            guess = None
        elif state.hint is not None:
            guess = state.hint @ inverse(sensor_from_base)
        elif state.map_from_odom is not None and odom_from_sensor is not None:
            guess = state.map_from_odom @ odom_from_sensor
        else:
            guess = state.track.predict(stamp)
        up, gravity = self._up(sensor, stamp)
        before = replace(state.track, reference=self._map) if in_map else state.track
        cloud = RawCloud(points, up, times=times)
        track, located = step(before, cloud, stamp, guess, inverse(sensor_from_base), settings)
        if isinstance(located, Refusal):
            # A re-solve that fails keeps the pose that the scan had, so that the next scan can still track.
            if self._state is state or located.status == 'restarted':
                self._state = replace(state, track=track)
            return ScanReport(stamp, *located, values={'lost_scans': track.lost_scans})

        map_from_odom = None if odom_from_sensor is None else located.pose @ inverse(odom_from_sensor)
        self._state = _State(track, map_from_odom)
        estimate = PoseEstimate(self.world_frame, base, sensor_from_base, located, track)
        link, warning = (None, no_odometry) if no_odometry else self._link(estimate, map_from_odom)
        values = {**located.summary(), 'gravity': gravity, 'deskewed': times is not None}
        return ScanReport(stamp, 'ok', located.how, estimate, link, warning, values)

    def _odometry(self, sensor: str, stamp: int) -> tuple[np.ndarray | None, str]:
        """The sensor in the odometry frame, or why that is wanted and unknown."""
        odom = frame_name(self.settings.odom_frame)
        if not odom:
            return None, ''
        # Where nobody publishes odometry, waiting for it would only slow every scan.
        wait = self.settings.transform_timeout if self.frames.parent(sensor) else 0.0
        try:
            return self.frames.lookup(odom, sensor, stamp, wait), ''
        except MissingTransform as error:
            return None, f'TF is withheld, because {error}. With no odometry, set odom_frame empty'

    def _up(self, sensor: str, stamp: int) -> tuple[np.ndarray | None, str]:
        settings = self.settings
        if (up := self.imu.up(self.frames, sensor, stamp)) is not None:
            return up, 'imu'
        # In keyframe mode the odometry frame is this pipeline's own, and knows nothing of gravity.
        level_frame = settings.gravity_frame or (settings.odom_frame if settings.reference == 'map' else '')
        try:
            return self.frames.lookup(sensor, frame_name(level_frame), stamp)[:3, 2], 'tf'
        except MissingTransform:
            return None, 'unknown'

    def _link(self, estimate: PoseEstimate, map_from_odom: np.ndarray | None) -> tuple[Link | None, str]:
        """The transform to publish, or why it would break the TF tree."""
        if map_from_odom is None:
            link = Link(estimate.world_frame, estimate.base_frame, estimate.pose)
        else:
            link = Link(estimate.world_frame, frame_name(self.settings.odom_frame), map_from_odom)
        if link.parent == link.child:
            return None, f'TF is withheld, because it would lead from {link.parent!r} to itself'
        parent = self.frames.parent(link.child)
        if parent not in (None, link.parent):
            return None, (
                f'TF is withheld, because {link.child!r} already has the parent {parent!r}: '
                "set base_frame to the root of the robot's frames"
            )
        return link, ''
