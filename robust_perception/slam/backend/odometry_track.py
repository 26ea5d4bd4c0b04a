"""The kept samples of an `odom` stream: where the robot was at any stamp, and near which keyframe."""

from bisect import bisect_right

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.pose_buffer import PoseBuffer
from robust_perception.geometry.poses import pose_error
from robust_perception.io.graphs.loop_records import BETWEEN, START, Sample, matrix_of

ORIGIN = np.array([0.0, 0, 0, 0, 0, 0, 1])
# Standard deviations after a metre or a radian. The solver estimates their real scale.
_SIGMAS = np.array([0.02, 0.02, 0.02, 0.005, 0.005, 0.005])
_LEAST_TRAVEL = 0.001
# Scan odometry cannot see its own calibration errors, which count as this share of the above.
_UNSEEN = 0.2


class OdometryTrack:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self.keyframes: list[Sample] = []
        self.poses = PoseBuffer()

    def add(self, sample: Sample) -> None:
        if not self.samples and sample.role != START:
            raise InputError(f'the odometry at {sample.stamp} has no start before it')
        if self.samples and sample.stamp <= self.samples[-1].stamp:
            raise InputError(f'the odometry at {sample.stamp} is not later than the one before it')
        part = self.poses.parts[-1] + (sample.role == START) if self.samples else 0
        self.poses.add(sample.stamp, matrix_of(sample.pose), part)
        self.samples.append(sample)
        if sample.role != BETWEEN:
            self.keyframes.append(sample)

    def nearest_keyframe(self, stamp: int) -> Sample:
        """For a stamp that has a pose."""
        index = bisect_right(self.keyframes, stamp, key=lambda each: each.stamp)
        later = [each for each in self.keyframes[index : index + 1] if each.role != START]
        return min([self.keyframes[index - 1], *later], key=lambda each: abs(each.stamp - stamp))


def step_variances(motion: np.ndarray) -> np.ndarray:
    """A random walk. A message's own covariance is cumulative or constant, and says nothing of a step."""
    distance, degrees = pose_error(motion, np.eye(4))
    return _SIGMAS**2 * (distance + np.radians(degrees))


def step_information(
    motion: np.ndarray, start: np.ndarray | None = None, end: np.ndarray | None = None
) -> np.ndarray:
    """From the walks at the step's ends, if the odometry has those."""
    variances = np.maximum(step_variances(motion), _SIGMAS**2 * _LEAST_TRAVEL)
    if start is not None and end is not None:
        variances = _UNSEEN**2 * variances + np.maximum(end - start, 0.0)
    return np.diag(1 / variances)
