"""Which way is up, from an IMU."""

from collections import deque

import numpy as np

from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import rotation_of
from robust_perception.slam.measurements import ImuReading

_WINDOW = SECOND // 2
_KEPT = 4000


class ImuGravity:
    """One thread may add while another asks."""

    def __init__(self) -> None:
        self._readings: deque[ImuReading] = deque(maxlen=_KEPT)

    def add(self, reading: ImuReading) -> None:
        self._readings.append(reading)

    def up(self, frames: FrameTree, frame: str, stamp: int) -> np.ndarray | None:
        """The unit vector against gravity in `frame`, if a reading is recent and TF places the IMU."""
        recent = [each for each in self._readings.copy() if abs(each.stamp - stamp) <= _WINDOW]
        if not recent:
            return None
        nearest = min(recent, key=lambda each: abs(each.stamp - stamp))
        up = np.mean([each.acceleration for each in recent], axis=0)
        if nearest.attitude is not None and abs(np.linalg.norm(nearest.attitude) - 1) < 0.1:
            # Where the two disagree on the sign, the attitude is north-east-down, against REP 145.
            attitude_up = rotation_of(nearest.attitude)[2]
            up = up if attitude_up @ up < 0 else attitude_up
        if not 0 < np.linalg.norm(up) < np.inf:
            return None
        try:
            mounting = frames.lookup(frame, nearest.frame, stamp)
        except MissingTransform:
            return None
        return mounting[:3, :3] @ up / np.linalg.norm(up)
