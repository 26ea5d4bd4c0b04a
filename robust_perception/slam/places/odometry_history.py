"""The recent past of the odometry: where the robot was at a scan's time, and how it came there."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.pose_buffer import PoseBuffer
from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import Sample, matrix_of
from robust_perception.scans.deskewing import velocity_of
from robust_perception.slam.backend.odometry_stream import OdometryStream
from robust_perception.slam.backend.settings import BreakSettings, OdometrySettings
from robust_perception.slam.measurements import OdometryPose

_VELOCITY_SPAN = SECOND // 10
_MOST_POSES, _MOST_SAMPLES = 10_000, 256
# Odometry is not interpolated over a silence that is longer than this, and this many times its usual period.
_SILENCE, _SILENT_PERIODS = SECOND // 4, 3


class Reading(NamedTuple):
    pose: np.ndarray
    part: int
    """Counts the breaks."""
    sigma: float
    """The stated standard deviation of the position."""
    walk: np.ndarray | None


class OdometryHistory:
    def __init__(self) -> None:
        self.buffer, self.stream = PoseBuffer(), OdometryStream()
        self.frame = self.base_frame = ''
        self._stated: deque[tuple[float, np.ndarray | None]] = deque(maxlen=_MOST_POSES)
        self._samples: deque[tuple[int, Sample]] = deque(maxlen=_MOST_SAMPLES)

    def add(self, time: int, odometry: OdometryPose, settings: BreakSettings) -> None:
        """Times must rise."""
        self.frame, self.base_frame = odometry.frame, odometry.base_frame
        limits = OdometrySettings(max_gap=settings.max_gap, max_speed=settings.max_speed)
        samples, broken = self.stream.add(time, odometry, limits)
        part = self.buffer.parts[-1] + bool(broken) if self.buffer else 0
        self._samples.extend((part - (bool(broken) and each.stamp < time), each) for each in samples)
        variance = odometry.covariance[0, 0] + odometry.covariance[1, 1]
        sigma = math.sqrt(variance) if 0 < variance < 1e30 else 0
        # Scans that correct the robot's odometry leave its covariance as it was, and state their own doubt.
        self._stated.append(
            (
                sigma
                if odometry.walk is None or odometry.own is None
                else math.sqrt(odometry.walk[:2].sum()),
                odometry.walk,
            )
        )
        self.buffer.add(time, matrix_of(odometry.pose), part)
        self.buffer.keep_newest(_MOST_POSES)

    def at(self, time: int) -> Reading | None:
        """None outside the history, and in its gaps."""
        if (pose := self.buffer.at(time)) is None:
            return None
        times, after = self.buffer.times, self.buffer.index(time)
        usual = (times[after - 1] - times[0]) / (after - 1) if after > 1 else math.inf
        if times[after] != time and times[after] - times[after - 1] > max(_SILENCE, _SILENT_PERIODS * usual):
            return None
        return Reading(pose, self.buffer.parts[after], *self._stated[after])

    def velocity(self, time: int, base_from_sensor: np.ndarray) -> np.ndarray | None:
        """Of the sensor, just before the time: later odometry may not have come yet."""
        before, now = self.at(time - _VELOCITY_SPAN), self.at(time)
        if before is None or now is None or before.part != now.part:
            return None
        motion = inverse(before.pose @ base_from_sensor) @ now.pose @ base_from_sensor
        return velocity_of(motion, _VELOCITY_SPAN / SECOND)

    def trail(self, start: int, stop: int, reading: Reading) -> PoseBuffer:
        """Enough poses from `start` on to interpolate the others, up to this reading at `stop`."""
        trail = PoseBuffer()
        for part, each in self._samples:
            if part == reading.part and start <= each.stamp < stop:
                trail.add(each.stamp, matrix_of(each.pose))
        trail.add(stop, reading.pose)
        return trail
