"""The pose between scans, at the rate of the aids: the last scan's, moved on by their predictions."""

from collections import deque

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import covariance_at, inverse, rotated_covariance
from robust_perception.scans.deskewing import velocity_of
from robust_perception.slam.odometry.aids.aiding import Aids
from robust_perception.slam.odometry.located import Located
from robust_perception.slam.odometry.report import PoseEstimate
from robust_perception.slam.odometry.track import Track

# Poses are at least the first apart, and a velocity is taken over at least the second.
_SHORTEST_PERIOD, _VELOCITY_SPAN = SECOND // 500, SECOND // 100
# Without wheels, a pose is carried on for at most this long after the last scan.
_LONGEST_UNAIDED = SECOND


class Extrapolator:
    """One thread may `follow` while another asks."""

    def __init__(self, aids: Aids) -> None:
        self._aids, self._newest = aids, 0
        self._latest: tuple[Track, PoseEstimate, deque[tuple[int, np.ndarray]]] | None = None

    def follow(self, track: Track | None, estimate: PoseEstimate | None) -> None:
        self._latest = (track, estimate, deque(maxlen=8)) if track and estimate else None

    def at(self, stamp: int, of_imu: bool) -> PoseEstimate | None:
        """For the stamp of an aid's newest message. None if it adds nothing, or no aid reaches that far."""
        if not (latest := self._latest):
            return None
        track, estimate, recent = latest
        stamp -= track.aids.imu_offset if of_imu else track.aids.wheels.offset
        if stamp <= track.stamp or -_LONGEST_UNAIDED < stamp - self._newest < _SHORTEST_PERIOD:
            return None
        earlier = next((each for each in reversed(recent) if each[0] <= stamp - _VELOCITY_SPAN), None)
        if not earlier and (found := self._moved(track, stamp - _VELOCITY_SPAN)):
            earlier = stamp - _VELOCITY_SPAN, found[0]
        if not earlier or not (found := self._moved(track, stamp)):
            return None
        (motion, spread), self._newest, start = found, stamp, estimate.located.scan_pose
        recent.append((stamp, motion))
        pose, last = start @ motion, estimate.located
        covariance = covariance_at(last.covariance, pose[:3, 3] - last.pose[:3, 3])
        seconds = max(stamp - track.stamp, _VELOCITY_SPAN) / SECOND
        located = Located(
            pose,
            covariance + rotated_covariance(spread, start[:3, :3]),
            last.cloud,
            last.scan_pose,
            last.voxel,
            'predicted',
            velocity=velocity_of(inverse(earlier[1]) @ motion, (stamp - earlier[0]) / SECOND),
            velocity_covariance=rotated_covariance(spread, motion[:3, :3].T) / seconds**2,
        )
        return PoseEstimate(
            estimate.world_frame, estimate.base_frame, estimate.sensor_from_base, located, estimate.settings
        )

    def _moved(self, track: Track, stamp: int) -> tuple[np.ndarray, np.ndarray] | None:
        outlook, (prediction, *_) = track.outlook(
            self._aids, track.mounts, stamp, (stamp - track.stamp) / SECOND
        )
        if outlook.has_wheels or (outlook.in_use(track.aids) and stamp - track.stamp < _LONGEST_UNAIDED):
            return prediction.motion, prediction.covariance
        return None
