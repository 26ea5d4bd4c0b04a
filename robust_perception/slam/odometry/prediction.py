"""Predictions of the sensor's motion since the last scan: by a steady velocity, and by all as one."""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import step_between, stepped
from robust_perception.scans.deskewing import motion_at, velocity_of

UNKNOWN_VARIANCE = 1e6
UNKNOWN_COVARIANCE = UNKNOWN_VARIANCE * np.eye(6)
UNKNOWN_VELOCITY = np.repeat([5.0, 0.5], 3)
"""Standard deviations, in m/s and rad/s."""
GYRO_BIAS = 0.03
"""Its standard deviation before any scan, in rad/s."""
RECENT = 0.3
"""The weight of the newest scan in a predictor's record of errors."""
MODEL = 'motion model'
# The last motion is extended to at most so many of its own durations, and to no more than so many seconds.
_LONGEST_PREDICTION, _STEADY_SECONDS = 5.0, 2.0
_LONGEST_STEP_VOXELS, _MOMENT = 30, 0.025
# However steady it has been, a velocity may change this much a second, in m/s and rad/s, up to a limit.
_ACCELERATION, _MOST_CHANGE = 0.3, 0.5


class Prediction(NamedTuple):
    """In the frame that the sensor had at the last scan."""

    source: str
    motion: np.ndarray
    covariance: np.ndarray


class MotionModel(NamedTuple):
    velocity: np.ndarray | None = None
    duration: float = 0.0
    """The seconds over which it was measured."""
    errors: np.ndarray = np.zeros(6)
    """The recent mean squares of the prediction's errors."""
    blind: float = 0.0
    """The seconds since a scan fixed every direction."""

    def predict(self, seconds: float) -> Prediction:
        if self.velocity is None:
            return Prediction(MODEL, np.eye(4), np.diag((UNKNOWN_VELOCITY * seconds) ** 2 + 1e-12))
        speeds = np.linalg.norm(self.velocity.reshape(2, 3), axis=1).repeat(3)
        change = np.minimum(_ACCELERATION * (self.blind + abs(seconds)), _MOST_CHANGE * (1 + speeds))
        variances = (change * seconds) ** 2 + self.errors * min(1.0, seconds / self.duration) ** 2
        motion = motion_at(
            self.velocity,
            min(seconds, _LONGEST_PREDICTION * self.duration, max(self.duration, _STEADY_SECONDS)),
        )
        return Prediction(MODEL, motion, np.diag(variances + 1e-12))

    def last_motion(self) -> np.ndarray:
        """Keyframes come at even distances, whatever their stamps."""
        return np.eye(4) if self.velocity is None else motion_at(self.velocity, self.duration)

    def can_measure(self, seconds: float) -> bool:
        """Two sensors' scans, a moment apart, would give a velocity that is all noise."""
        return seconds > min(self.duration / 2, _MOMENT)

    def velocity_covariance(self, of_pose: np.ndarray) -> np.ndarray:
        return UNKNOWN_COVARIANCE if self.velocity is None else 2 * of_pose / self.duration**2

    def after(self, motion: np.ndarray, seconds: float, measured: bool, doubt: np.ndarray) -> 'MotionModel':
        """`measured` says that the scan fixed all of this motion, and `doubt` is its covariance.

        The last steps into a corridor are the worst measured, and their velocity has to last the longest.
        """
        if not self.can_measure(seconds):
            return self._replace(duration=self.duration * (1 - RECENT)) if seconds > 0 else self
        errors = self.errors
        if self.velocity is not None:
            _, predicted, covariance = self.predict(seconds)
            error = step_between(motion, predicted)
            errors = errors + RECENT * measured * (error**2 - errors)
            motion = stepped(motion, doubt @ np.linalg.solve(doubt + covariance, error))
        return MotionModel(
            velocity_of(motion, seconds), seconds, errors, 0.0 if measured else self.blind + seconds
        )


def was_carried(motion: np.ndarray, voxel: float) -> bool:
    """Of a step that took a search."""
    return bool(np.linalg.norm(motion[:3, 3]) > _LONGEST_STEP_VOXELS * voxel)


def fused(predictions: list[Prediction]) -> Prediction:
    """Weighted by their information. Its source is the one that knows the shift best."""
    if len(predictions) == 1:
        return predictions[0]
    informations = np.linalg.inv([each.covariance for each in predictions])
    start = predictions[np.argmax(np.trace(informations[:, 3:, 3:], axis1=1, axis2=2))].motion
    steps = np.array([step_between(start, each.motion) for each in predictions])
    covariance = np.linalg.inv(informations.sum(axis=0))
    best = min(predictions, key=lambda each: np.trace(each.covariance[:3, :3]))
    step = covariance @ np.einsum('kab,kb->a', informations, steps)
    return Prediction(best.source, stepped(start, step), covariance)
