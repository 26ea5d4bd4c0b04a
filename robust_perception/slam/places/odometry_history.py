"""The recent past of an `odom` stream: where the robot was at a scan's stamp, and how far it had come."""

import math
from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, scaled
from robust_perception.io.graphs.loop_records import Sample, matrix_of
from robust_perception.scans.deskewing import velocity_of
from robust_perception.slam.backend.odometry_stream import OdometryStream, OdomMessage
from robust_perception.slam.backend.settings import BreakSettings, OdometrySettings

_VELOCITY_SPAN = SECOND // 10
_MOST_READINGS, _MOST_SAMPLES = 10_000, 256
# Odometry is not interpolated over a silence that is longer than this, and this many times its usual period.
_SILENCE, _SILENT_PERIODS = SECOND // 4, 3


class Reading(NamedTuple):
    stamp: int
    values: np.ndarray
    """x, y, z and a quaternion."""
    part: int
    """Counts the breaks. Poses of different parts are unrelated."""
    sigma: float
    """The stated standard deviation of the position."""


class OdometryHistory:
    def __init__(self) -> None:
        self.readings: deque[Reading] = deque(maxlen=_MOST_READINGS)
        self.frame = ''
        self._stream = OdometryStream()
        self._samples: deque[tuple[int, Sample]] = deque(maxlen=_MOST_SAMPLES)

    def add(self, message: OdomMessage, settings: BreakSettings) -> None:
        """Stamps must rise."""
        stamp, values, covariance, self.frame = message
        limits = OdometrySettings(max_gap=settings.max_gap, max_speed=settings.max_speed)
        samples, broken = self._stream.add(stamp, values, covariance, limits)
        part = self.readings[-1].part + bool(broken) if self.readings else 0
        self._samples.extend((part - (bool(broken) and each.stamp < stamp), each) for each in samples)
        variance = covariance[0, 0] + covariance[1, 1]
        self.readings.append(Reading(stamp, values, part, math.sqrt(variance) if 0 < variance < 1e30 else 0))

    def at(self, stamp: int) -> tuple[np.ndarray, Reading] | None:
        """The pose, and the first reading from then on. None outside the readings, and in their gaps."""
        index = bisect_left(self.readings, stamp, key=lambda each: each.stamp)
        if index == len(self.readings):
            return None
        after = self.readings[index]
        if after.stamp == stamp:
            return matrix_of(after.values), after
        if index == 0 or (before := self.readings[index - 1]).part != after.part:
            return None
        usual = (before.stamp - self.readings[0].stamp) / (index - 1) if index > 1 else math.inf
        if after.stamp - before.stamp > max(_SILENCE, _SILENT_PERIODS * usual):
            return None
        start, share = matrix_of(before.values), (stamp - before.stamp) / (after.stamp - before.stamp)
        return start @ scaled(inverse(start) @ matrix_of(after.values), share), after

    def velocity(self, stamp: int, base_from_sensor: np.ndarray) -> np.ndarray | None:
        """Of the sensor, just before the stamp: later odometry may not have come yet."""
        before, now = self.at(stamp - _VELOCITY_SPAN), self.at(stamp)
        if before is None or now is None or before[1].part != now[1].part:
            return None
        motion = inverse(before[0] @ base_from_sensor) @ now[0] @ base_from_sensor
        return velocity_of(motion, _VELOCITY_SPAN / SECOND)

    def trail(self, part: int, start: int, stop: int) -> list[Sample]:
        """Enough poses from `start` until before `stop` to interpolate the others."""
        return [each for own, each in self._samples if own == part and start <= each.stamp < stop]
