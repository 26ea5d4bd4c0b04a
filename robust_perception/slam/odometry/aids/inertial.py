"""An IMU as an aid: an error-state Kalman filter that its readings move, and the scans' poses correct.

It estimates the velocity, both biases, gravity and the IMU's delay. Its record of errors decides its weight.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    covariance_at,
    cross_matrix,
    inverse,
    make_pose,
    orthonormalised,
    rotated_covariance,
    step_between,
    stepped,
)
from robust_perception.slam.odometry.aids.imu_stream import ImuStream
from robust_perception.slam.odometry.prediction import GYRO_BIAS, Prediction

IMU = 'IMU'
_SHIFT, _TURN, _VELOCITY, _GYRO_BIAS, _FORCE_BIAS, _GRAVITY = (slice(k, k + 3) for k in range(0, 18, 3))
_DELAY = 18
# Standard deviations by part of the state: at the start, and added in a second. Wide enough for a cheap IMU.
_PRIOR = np.append(np.repeat([0.0, 0.0, 10.0, GYRO_BIAS, 0.2, 5.0], 3), 0.01)
_WALK = np.append(np.repeat([0.002, 0.002, 0.05, 2e-4, 2e-3, 5e-3], 3), 1e-4)
# How well the messages' arrivals give the offset between two clocks, in seconds.
_ARRIVAL_ERROR = 0.05
# The share by which a turn may be off, for an error of scale or of mounting.
_TURN_ERROR = 0.005
# No scan's pose is taken to be better than this, in metres and radians.
_LEAST_ERROR = np.repeat([0.003, 0.0005], 3)
# Past this squared Mahalanobis distance from a scan, the filter starts again.
_DIVERGED = 500.0
_STEP_SECONDS, _MOST_STEPS, _SWEEP_STEPS = 0.004, 500, 32


class Inertial(NamedTuple):
    """The IMU's state in the world at `stamp`, which is on its own clock."""

    stamp: int
    pose: np.ndarray
    velocity: np.ndarray
    biases: np.ndarray
    gravity: np.ndarray
    delay: float
    """What is added to a scan's stamp to get the IMU's, in seconds."""
    covariance: np.ndarray
    rate: np.ndarray = np.zeros(3)

    @classmethod
    def begun(
        cls, stream: ImuStream, stamp: int, pose: np.ndarray, known_clock: bool = True
    ) -> 'Inertial | None':
        """At a scan's stamp. Gravity is first taken to be all that the accelerometer felt just before."""
        if not (before := stream.integrals(stamp, stamp - SECOND // 10, _SWEEP_STEPS, np.zeros(6))):
            return None
        gravity = pose[:3, :3] @ before.velocities[-1] * 10
        sigmas = _PRIOR if known_clock else np.append(_PRIOR[:_DELAY], _ARRIVAL_ERROR)
        return cls(stamp, pose, np.zeros(3), np.zeros(6), gravity, 0.0, np.diag(sigmas**2))

    def moved(self, stream: ImuStream, stamp: int) -> 'tuple[Inertial, np.ndarray] | None':
        """To a stamp on its own clock. Also gives the covariance that this adds to the pose."""
        seconds = (stamp - self.stamp) / SECOND
        steps = min(1 + int(abs(seconds) / _STEP_SECONDS), _MOST_STEPS)
        if not (found := stream.integrals(self.stamp, stamp, steps, self.biases)):
            return None
        rotation = self.pose[:3, :3]
        faster, farther = rotation @ found.velocities[-1], rotation @ found.shifts[-1]
        position = self.pose[:3, 3] + (self.velocity + self.gravity * seconds / 2) * seconds + farther
        pose = orthonormalised(make_pose(rotation @ found.rotations[-1], position))

        change, (once, twice) = np.zeros((_DELAY + 1, _DELAY + 1)), rotation @ found.by_bias
        change[_SHIFT, _TURN], change[_VELOCITY, _TURN] = -cross_matrix(farther), -cross_matrix(faster)
        change[_SHIFT, _VELOCITY] = change[_VELOCITY, _GRAVITY] = seconds * np.eye(3)
        change[_SHIFT, _GRAVITY], change[_SHIFT, _FORCE_BIAS] = seconds**2 / 2 * np.eye(3), -twice
        change[_TURN, _GYRO_BIAS] = change[_VELOCITY, _FORCE_BIAS] = -once
        noise = _WALK**2 * abs(seconds)
        noise[_TURN] += _TURN_ERROR**2 * np.sum(step_between(self.pose, pose)[3:] ** 2)
        added = change[:6] @ self.covariance @ change[:6].T + np.diag(noise[:6] + 1e-12)
        change += np.eye(len(change))
        return self._replace(
            stamp=stamp,
            pose=pose,
            velocity=self.velocity + self.gravity * seconds + faster,
            covariance=change @ self.covariance @ change.T + np.diag(noise),
            rate=found.rate,
        ), added

    def prediction(self, later: 'Inertial', added: np.ndarray, imu_from_sensor: np.ndarray) -> Prediction:
        start, end = self.pose @ imu_from_sensor, later.pose @ imu_from_sensor
        covariance = covariance_at(added, end[:3, 3] - later.pose[:3, 3])
        return Prediction(IMU, inverse(start) @ end, rotated_covariance(covariance, start[:3, :3].T))

    def corrected(self, pose: np.ndarray, covariance: np.ndarray) -> 'Inertial | None':
        """By the IMU's pose as a scan gives it. None if the two cannot be reconciled."""
        effects = np.eye(6, _DELAY + 1)
        effects[:, _DELAY] = np.append(self.velocity, self.pose[:3, :3] @ self.rate)
        error, noise = step_between(self.pose, pose), covariance + np.diag(_LEAST_ERROR**2)
        weights = np.linalg.inv(effects @ self.covariance @ effects.T + noise)
        if not error @ weights @ error < _DIVERGED:
            return None
        gain = self.covariance @ effects.T @ weights
        step, kept = gain @ error, np.eye(_DELAY + 1) - gain @ effects
        return self._replace(
            pose=stepped(self.pose, step[:6]),
            velocity=self.velocity + step[_VELOCITY],
            biases=self.biases + step[_GYRO_BIAS.start : _FORCE_BIAS.stop],
            gravity=self.gravity + step[_GRAVITY],
            delay=self.delay + step[_DELAY],
            covariance=kept @ self.covariance @ kept.T + gain @ noise @ gain.T,
        )

    @property
    def speed_error(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[_VELOCITY, _VELOCITY])))

    def path(self, stream: ImuStream, reach: float) -> np.ndarray | None:
        """Evenly timed poses from `reach` seconds before its stamp to as long after, in its frame then."""
        halves = []
        for seconds in (-reach, reach):
            found = stream.integrals(
                self.stamp, self.stamp + round(seconds * SECOND), _SWEEP_STEPS, self.biases
            )
            if not found:
                return None
            times = np.linspace(0, seconds, _SWEEP_STEPS + 1)[:, None]
            falling = (self.velocity + self.gravity * times / 2) * times @ self.pose[:3, :3]
            halves.append(make_pose(found.rotations, found.shifts + falling))
        return np.concatenate([halves[0][:0:-1], halves[1]])
