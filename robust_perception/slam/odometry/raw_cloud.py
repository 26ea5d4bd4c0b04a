"""Raw points, kept so that they can be prepared again when a setting or the sensor's velocity changes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.scans.deskewing import deskewed, motion_at
from robust_perception.scans.preparation import kept, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.verification import too_few_points
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# A sweep is straightened again if its measured velocity moves a typical point this far. In voxels.
_MOST_BEND, _TYPICAL_RANGE = 0.25, 50.0
# The standard deviations of a velocity that is not measured yet, in m/s and rad/s.
_UNKNOWN_VELOCITY = 5.0, 0.5
# That of a measured one along each axis, as a share of its last change.
_DOUBT = 0.25
# A wrong turn rate also shifts the fit, as if over a lever of this many voxels.
_BEND_LEVER = 10.0


@dataclass(frozen=True, eq=False)
class RawCloud:
    """With `times`, its scan is in the frame that the sensor had in the middle of the sweep.

    There an error in the velocity bends the scan but does not move it, so it does not feed the next velocity.
    """

    points: np.ndarray
    gravity_up: np.ndarray | None = None
    is_map: bool = False
    times: np.ndarray | None = None
    """Of each point, in seconds from the stamp."""
    velocity: np.ndarray | None = None
    _prepared: dict[tuple[float, float, float, bool], Scan | Refusal] = field(
        default_factory=dict, init=False
    )

    @cached_property
    def sweep(self) -> tuple[float, float]:
        """Its middle, in seconds from the stamp, and its length."""
        if self.times is None:
            return 0.0, 0.0
        first, last = float(self.times.min()), float(self.times.max())
        return (first + last) / 2, last - first

    def moving(self, velocity: np.ndarray | None) -> 'RawCloud':
        return self if self.times is None else replace(self, velocity=velocity)

    def to_middle(self, velocity: np.ndarray | None) -> np.ndarray:
        """The sensor's motion from the stamp to the middle of the sweep."""
        return np.eye(4) if velocity is None or self.times is None else motion_at(velocity, self.sweep[0])

    def is_bent_at(self, velocity: np.ndarray, voxel: float) -> bool:
        if self.velocity is None:
            return self.times is not None
        linear, angular = _change(velocity, self.velocity) * self.sweep[1] / 2
        return bool(linear / voxel + angular * _TYPICAL_RANGE > _MOST_BEND)

    def doubts(
        self, velocity: np.ndarray | None, earlier: np.ndarray | None, voxel: float
    ) -> list[np.ndarray]:
        """What the velocity's error adds to the covariance: by bending the scan, and up to the stamp."""
        linear, angular = _UNKNOWN_VELOCITY if velocity is None else _DOUBT * _change(velocity, earlier)
        rates = np.repeat([linear + angular * _BEND_LEVER * voxel, angular], 3)
        return [np.diag((rates * seconds) ** 2) for seconds in (self.sweep[1] / 2, self.sweep[0])]

    def usable(self, settings: ScanOdometrySettings) -> np.ndarray:
        usable = usable_points(self.points, None if self.is_map else settings)
        if self.times is None or self.velocity is None:
            return kept(self.points, usable)
        return deskewed(kept(self.points, usable), kept(self.times, usable) - self.sweep[0], self.velocity)

    def scan(self, voxel: float, settings: ScanOdometrySettings) -> Scan | Refusal:
        key = voxel, settings.min_range, settings.max_range, settings.levelling == 'auto'
        if (scan := self._prepared.get(key)) is None:
            points, up = self.usable(settings), self.gravity_up if key[-1] else None
            scan = too_few_points(points, 'map' if self.is_map else 'scan') or Scan(
                points, voxel, up, not self.is_map
            )
            self._prepared.clear()
            self._prepared[key] = scan
        return scan


def _change(velocity: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Its linear and its angular size."""
    return np.linalg.norm((velocity - (0 if earlier is None else earlier)).reshape(2, 3), axis=1)
