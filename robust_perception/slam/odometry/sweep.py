"""The sensor's motion while it takes a scan, and what an error in that motion costs."""

from typing import NamedTuple

import numpy as np

from robust_perception.scans.deskewing import motion_at

# A sweep is deskewed again if its measured velocity moves a typical point this far. In voxels.
_MOST_BEND, _TYPICAL_RANGE = 0.25, 50.0
# The standard deviations of a velocity that is not measured yet, in m/s and rad/s.
_UNKNOWN_VELOCITY = 5.0, 0.5
# That of a measured one along each axis, as a share of its last change.
_DOUBT = 0.25
# A wrong turn rate also shifts the fit, as if over a lever of this many voxels.
_BEND_LEVER = 10.0


class Sweep(NamedTuple):
    """A scan is deskewed to the middle of its sweep. Without `times` it was taken in an instant.

    There an error in the velocity bends the scan but does not move it, so it does not feed the next velocity.
    """

    times: np.ndarray | None = None
    """Of each point. Like `middle`, in seconds from the stamp."""
    middle: float = 0.0
    duration: float = 0.0
    velocity: np.ndarray | None = None
    """The one that it is deskewed by."""

    @classmethod
    def of(cls, times: np.ndarray | None) -> 'Sweep':
        if times is None:
            return cls()
        first, last = float(times.min()), float(times.max())
        return cls(times, (first + last) / 2, last - first)

    def to_middle(self, velocity: np.ndarray | None) -> np.ndarray:
        """The sensor's motion from the stamp to the middle."""
        return np.eye(4) if velocity is None or self.times is None else motion_at(velocity, self.middle)

    def is_bent_at(self, velocity: np.ndarray, voxel: float) -> bool:
        if self.velocity is None:
            return self.times is not None
        linear, angular = _change(velocity, self.velocity) * self.duration / 2
        return bool(linear / voxel + angular * _TYPICAL_RANGE > _MOST_BEND)

    def covariances(
        self, velocity: np.ndarray | None, earlier: np.ndarray | None, voxel: float
    ) -> np.ndarray:
        """What the velocity's error adds to a pose's: by bending the scan, and up to the stamp."""
        if self.times is None:
            return np.zeros((2, 6, 6))
        linear, angular = _UNKNOWN_VELOCITY if velocity is None else _DOUBT * _change(velocity, earlier)
        rates = np.repeat([linear + angular * _BEND_LEVER * voxel, angular], 3)
        return np.array([np.diag((rates * seconds) ** 2) for seconds in (self.duration / 2, self.middle)])


def _change(velocity: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Its linear and its angular size."""
    return np.linalg.norm((velocity - (0 if earlier is None else earlier)).reshape(2, 3), axis=1)
