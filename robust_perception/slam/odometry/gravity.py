"""Which way is up, from an IMU."""

from collections import deque
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.io.messages.fields import frame_name, pose_of, stamp_of, vector_of

_WINDOW = SECOND // 2
_KEPT = 4000


class ImuGravity:
    """One thread may add while another asks."""

    def __init__(self) -> None:
        self._messages: deque[Any] = deque(maxlen=_KEPT)

    def add(self, message: Any) -> None:
        self._messages.append(message)

    def up(self, frames: FrameTree, frame: str, stamp: int) -> np.ndarray | None:
        """The unit vector against gravity in `frame`, if a reading is recent and TF places the IMU."""
        recent = [each for each in self._messages.copy() if abs(stamp_of(each) - stamp) <= _WINDOW]
        if not recent:
            return None
        nearest = min(recent, key=lambda each: abs(stamp_of(each) - stamp))
        up = np.mean([vector_of(each.linear_acceleration) for each in recent], axis=0)
        attitude_up = _attitude_up(nearest)
        # Where the two disagree on the sign, the attitude is north-east-down, against REP 145.
        if attitude_up is not None and not attitude_up @ up < 0:
            up = attitude_up
        if not 0 < np.linalg.norm(up) < np.inf:
            return None
        try:
            mounting = frames.lookup(frame, frame_name(nearest.header.frame_id), stamp)
        except MissingTransform:
            return None
        return mounting[:3, :3] @ up / np.linalg.norm(up)


def _attitude_up(message: Any) -> np.ndarray | None:
    # Drivers with no attitude should set the covariance to -1, but many leave the default quaternion.
    if message.orientation_covariance[0] == -1 or message.orientation.w == 1:
        return None
    try:
        return pose_of(message.linear_acceleration, message.orientation)[2, :3]
    except InputError:
        return None
