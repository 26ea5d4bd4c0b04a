"""The recent poses of the robot's own odometry, from a topic or from TF. Stamps are in nanoseconds."""

import threading

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.pose_buffer import PoseBuffer
from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.scans.deskewing import motion_at, velocity_of
from robust_perception.slam.measurements import OdometryPose
from robust_perception.slam.odometry.aids.arrivals import Arrivals

_MOST_POSES = 10_000
# A pose is extrapolated by so many of the stream's periods, within these limits.
_PERIODS, _SHORTEST_REACH, _LONGEST_REACH = 1.5, SECOND // 8, SECOND // 2


class WheelStream:
    """One thread may add while another asks."""

    def __init__(self) -> None:
        self._poses, self._lock = PoseBuffer(), threading.Lock()
        self.frame = self.base_frame = ''
        self.on_topic = False
        self.arrivals = Arrivals()

    def __len__(self) -> int:
        return len(self._poses)

    def add(self, odometry: OdometryPose) -> None:
        """A malformed pose is left out here, and counted where the graph gets it."""
        try:
            odometry.check(self.frame if self.on_topic else None)
        except InputError:
            return
        self.on_topic = True
        self.arrivals.add(odometry.moment, odometry.arrival)
        self.add_pose(odometry.moment, odometry.frame, odometry.base_frame, matrix_of(odometry.pose))

    def add_pose(self, stamp: int, frame: str, base_frame: str, pose: np.ndarray) -> None:
        """Poses with later stamps were stray, or belong to a bag's last round."""
        with self._lock:
            self.frame, self.base_frame = frame, base_frame
            self._poses.keep_before(stamp)
            self._poses.add(stamp, pose)
            if len(self._poses) > 2 * _MOST_POSES:
                self._poses.keep_newest(_MOST_POSES)

    def newest(self) -> np.ndarray | None:
        with self._lock:
            return self._poses.poses[-1] if self._poses else None

    def stamp_from(self, stamp: int) -> int:
        """Of the first pose from this stamp on, or that stamp if none comes soon after it."""
        with self._lock:
            index = self._poses.index(stamp)
            following = self._poses.times[index] if index < len(self._poses) else stamp
        return following if following - stamp <= _LONGEST_REACH else stamp

    def between(self, stamp: int) -> np.ndarray | None:
        """Never extrapolated."""
        with self._lock:
            return self._poses.at(stamp)

    def at(self, stamp: int, horizon: int | None = None) -> np.ndarray | None:
        """Poses after the `horizon` count only if those before it do not reach the stamp."""
        with self._lock:
            known = len(self._poses) if horizon is None else self._poses.index(horizon + 1)
            pose = self._extrapolated(stamp, known)
            return self._poses.at(stamp) if pose is None else pose

    def motion(self, start: int, end: int, horizon: int | None = None) -> np.ndarray | None:
        first, second = self.at(start, horizon), self.at(end, horizon)
        return None if first is None or second is None else inverse(first) @ second

    def _extrapolated(self, stamp: int, known: int) -> np.ndarray | None:
        """From the first so many poses. None among them, and beyond their reach."""
        times, poses = self._poses.times, self._poses.poses
        if known < 2 or times[0] <= stamp <= times[known - 1]:
            return None
        near, far = (0, 1) if stamp < times[0] else (known - 1, known - 2)
        period, beyond = times[near] - times[far], stamp - times[near]
        if abs(beyond) > min(max(_PERIODS * abs(period), _SHORTEST_REACH), _LONGEST_REACH):
            return None
        velocity = velocity_of(inverse(poses[far]) @ poses[near], period / SECOND)
        return poses[near] @ motion_at(velocity, beyond / SECOND)
