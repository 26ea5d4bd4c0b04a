"""Which poses of an `odom` stream to keep, and where the stream breaks."""

import math

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.graphs.loop_records import BETWEEN, KEYFRAME, START, Sample, own_frame
from robust_perception.slam.backend.odometry_track import ORIGIN
from robust_perception.slam.backend.settings import OdometrySettings
from robust_perception.slam.measurements import OdometryPose

# The kept samples reproduce the stream within this share of the keyframe thresholds.
_TOLERANCE = 0.01
# Stamps jitter, so no step shorter than this is called too fast.
_SLACK_METRES = 2.0
_SUDDEN_SPEED_UP = 3.0
# Odometry that has been lost says so with a huge variance: RTAB-Map's is 9999, and scan_registration's 1e6.
_LOST_VARIANCE = 9000.0
_OPEN = np.full(7, np.inf)


class OdometryStream:
    """Between keyframes it keeps the bends: the swinging door of process historians, in constant memory."""

    def __init__(self, kept: Sample | None = None, keyframe: Sample | None = None) -> None:
        """The last stored sample and keyframe, to go on from."""
        self.newest = self._kept = kept
        self.heard = False
        self._keyframe = keyframe
        self._speed, self._stride = 0.0, (0.0, 0.0)
        self._variances = np.full(2, np.inf)
        self._lowest, self._highest = -_OPEN, _OPEN
        """The slopes from the last kept sample that pass all those since."""

    def add(self, time: int, odometry: OdometryPose, settings: OdometrySettings) -> tuple[list[Sample], str]:
        """The samples to keep, and why the stream broke here, if it did. Times must rise."""
        before, pose, keep = self.newest, odometry.pose, []
        sign = -1 if before and pose[3:] @ before.pose[3:] < 0 else 1
        pose = np.append(pose[:3], sign * pose[3:] / np.linalg.norm(pose[3:]))
        sample = Sample(BETWEEN, time, pose, odometry.walk, odometry.own)
        variances = odometry.covariance.diagonal()[[0, 5]]  # Of x and yaw, which every robot estimates.
        if (variances > self._variances + _LOST_VARIANCE).all():
            broken = "odom's covariance says that it has lost its pose"
        else:
            broken = self._break(before, sample, odometry.by_scans, settings) if before else ''
        self._variances = variances
        if broken or not self._fits(sample):
            keep += self.keep_newest()
        self.newest, self.heard, self._speed, self._stride = sample, True, 0.0, (0.0, 0.0)
        if broken or not before or not self._keyframe:
            return keep + self.keep_newest(START), broken
        self._stride = _apart(before.pose, sample.pose)
        self._speed = self._stride[0] * SECOND / (time - before.stamp)
        if _has_moved(self._keyframe.pose, sample.pose, settings):
            return keep + self.keep_newest(KEYFRAME), ''
        tolerance = _TOLERANCE * np.repeat([settings.keyframe_distance, settings.keyframe_angle / 2], [3, 4])
        self._lowest = np.maximum(self._lowest, self._slope(sample, -tolerance))
        self._highest = np.minimum(self._highest, self._slope(sample, tolerance))
        return keep, ''

    def goes_on(self, odometry: OdometryPose) -> bool:
        """Whether this can be the next pose, whatever its stamp. Restarted odometry is at its origin."""
        if not self.heard or self.newest is None:
            return False
        usual, step = OdometrySettings(), _apart(self.newest.pose, odometry.pose)
        reach = _SUDDEN_SPEED_UP * np.array(self._stride) + (usual.keyframe_distance, usual.keyframe_angle)
        return bool((step <= reach).all()) and _has_moved(ORIGIN, odometry.pose, usual)

    @property
    def from_own(self) -> np.ndarray:
        """The robot's own odometry frame in this stream's, at the newest pose."""
        return own_frame(self.newest.pose, self.newest.own) if self.newest else np.eye(4)

    def repeats(self, odometry: OdometryPose, newest_stamp: int | None) -> bool:
        """Whether this has the newest stamp and about the newest pose, as a re-solved scan has."""
        return (
            0 != odometry.stamp == newest_stamp
            and self.heard
            and self.newest is not None
            and not _has_moved(self.newest.pose, odometry.pose, OdometrySettings())
        )

    def keep_newest(self, role: str = BETWEEN) -> list[Sample]:
        if self.newest is None or self.newest is self._kept:
            return []
        self.newest = self._kept = self.newest._replace(role=role)
        if role != BETWEEN:
            self._keyframe = self._kept
        self._lowest, self._highest = -_OPEN, _OPEN
        return [self._kept]

    def _slope(self, sample: Sample, shift: np.ndarray | float = 0.0) -> np.ndarray:
        kept = self._kept
        return (sample.pose + shift - kept.pose) / (sample.stamp - kept.stamp) if kept else np.zeros(7)

    def _fits(self, sample: Sample) -> bool:
        """Whether a straight line to this sample passes all those since the last kept one."""
        slope = self._slope(sample)
        return bool(((self._lowest <= slope) & (slope <= self._highest)).all())

    def _break(self, before: Sample, sample: Sample, by_scans: bool, settings: OdometrySettings) -> str:
        seconds, step = (sample.stamp - before.stamp) / SECOND, _apart(before.pose, sample.pose)
        moved = _has_moved(before.pose, sample.pose, settings)
        # At the origin, standing still looks the same as being switched on somewhere else.
        if (
            seconds > settings.max_gap
            and not by_scans
            and (moved or not _has_moved(ORIGIN, _own(sample), settings))
        ):
            return f'odom has a gap of {seconds:.1f} s, which is over max_gap'
        if step[0] > _SLACK_METRES + settings.max_speed * seconds:
            return f'odom jumped {step[0]:.1f} m in {seconds:.3f} s, which is over max_speed'
        from_origin = _apart(ORIGIN, _own(sample))
        if self.heard:
            sudden = step[0] > _SLACK_METRES + _SUDDEN_SPEED_UP * self._speed * seconds
            restarted = sudden and not _has_moved(ORIGIN, sample.pose, settings)
        else:
            restarted = moved and sum(from_origin) < sum(step)
        return 'odom has started again from its origin' if restarted else ''


def agrees(first: np.ndarray, second: np.ndarray, settings: OdometrySettings) -> bool:
    """Whether two poses can be the same message, one of them interpolated from the kept samples."""
    distance, angle = _apart(first, second)
    margin = 5 * _TOLERANCE
    return distance <= margin * settings.keyframe_distance and angle <= margin * settings.keyframe_angle


def _own(sample: Sample) -> np.ndarray:
    return sample.pose if sample.own is None else sample.own


def _apart(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    cosine = abs(first[3:] @ second[3:]) / (math.hypot(*first[3:]) * math.hypot(*second[3:]))
    return math.dist(first[:3], second[:3]), 2 * math.acos(min(1.0, cosine))


def _has_moved(first: np.ndarray, second: np.ndarray, settings: OdometrySettings) -> bool:
    distance, angle = _apart(first, second)
    return distance >= settings.keyframe_distance or angle >= settings.keyframe_angle
