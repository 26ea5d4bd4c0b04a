"""The sensor's motion while it takes a scan, and what an error in that motion costs."""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse, make_pose, scaled
from robust_perception.scans.deskewing import deskewed, deskewed_along, motion_at
from robust_perception.slam.odometry.prediction import GYRO_BIAS, UNKNOWN_VELOCITY

# A sweep is deskewed again if its measured velocity moves a typical point this far. In voxels.
_MOST_BEND, TYPICAL_RANGE = 0.25, 50.0
# The standard deviation of a measured velocity along each axis, as a share of its last change.
_DOUBT = 0.25
# A wrong turn rate also shifts the fit, as if over a lever of this many voxels.
_BEND_LEVER = 10.0
# The share by which the first velocity is taken to have changed over a sweep.
_FIRST_CHANGE = 0.03


class Sweep(NamedTuple):
    """A scan is deskewed to the middle of its sweep. Without `times` it was taken in an instant.

    There an error in the velocity bends the scan but does not move it, so it does not feed the next velocity.
    """

    times: np.ndarray | None = None
    """Of each point. Like `middle`, in seconds from the stamp."""
    middle: float = 0.0
    duration: float = 0.0
    velocity: np.ndarray | None = None
    """The one that it is deskewed by, as far as `path` does not say."""
    path: np.ndarray | None = None
    """From an IMU: evenly timed poses from `reach` before the middle to as long after."""
    has_shifts: bool = False
    """Otherwise only the path's rotations count."""

    @classmethod
    def of(cls, times: np.ndarray | None) -> 'Sweep':
        if times is None:
            return cls()
        first, last = float(times.min()), float(times.max())
        return cls(times, (first + last) / 2, last - first)

    @property
    def reach(self) -> float:
        """From the middle to the ends, or to the stamp if that is farther."""
        return max(self.duration / 2, abs(self.middle))

    def deskewed(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.path is not None:
            return deskewed_along(
                points, 0.5 + (times - self.middle) / (2 * self.reach), self._poses(self.path)
            )
        return points if self.velocity is None else deskewed(points, times - self.middle, self.velocity)

    def to_middle(self) -> np.ndarray:
        """The sensor's motion from the stamp to the middle."""
        if self.path is not None:
            poses = self._poses(self.path)
            place = (0.5 - self.middle / (2 * self.reach)) * (len(poses) - 1)
            k = min(int(place), len(poses) - 2)
            return inverse(poses[k] @ scaled(inverse(poses[k]) @ poses[k + 1], place - k))
        return np.eye(4) if self.velocity is None else motion_at(self.velocity, self.middle)

    def is_bent_at(self, velocity: np.ndarray, voxel: float) -> bool:
        if self.velocity is None:
            return self.times is not None
        linear, angular = self._unmeasured(velocity - self.velocity) * self.duration / 2
        return bool(linear / voxel + angular * TYPICAL_RANGE > _MOST_BEND)

    def covariances(self, earlier: np.ndarray | None, voxel: float) -> np.ndarray:
        """What the velocity's error adds to a pose's: by bending the scan, and up to the stamp."""
        if self.times is None:
            return np.zeros((2, 6, 6))
        if self.velocity is None:
            linear, angular = self._unmeasured(UNKNOWN_VELOCITY / np.sqrt(3))
        else:
            linear, angular = _DOUBT * self._unmeasured(self.velocity - (0 if earlier is None else earlier))
        rates = np.repeat([linear + angular * _BEND_LEVER * voxel, angular], 3)
        return np.array([np.diag((rates * seconds) ** 2) for seconds in (self.duration / 2, self.middle)])

    def first_covariance(self, voxel: float) -> np.ndarray:
        """That of a first sweep, which has the second's velocity, or a gyroscope whose bias is not known."""
        if self.velocity is None:
            return np.zeros((6, 6))
        bias = 0.0 if self.path is None else GYRO_BIAS * self.reach
        covariances = self._replace(has_shifts=False).covariances((1 - _FIRST_CHANGE) * self.velocity, voxel)
        return covariances.sum(axis=0) + np.diag(np.repeat([0.0, bias**2], 3))

    def _unmeasured(self, change: np.ndarray) -> np.ndarray:
        """The linear and the angular size of a change of velocity, where no IMU gives that."""
        return np.linalg.norm(change.reshape(2, 3), axis=1) * (not self.has_shifts, self.path is None)

    def _poses(self, path: np.ndarray) -> np.ndarray:
        if self.has_shifts:
            return path
        seconds = np.linspace(-self.reach, self.reach, len(path))[:, None]
        return make_pose(path[:, :3, :3], None if self.velocity is None else seconds * self.velocity[:3])
