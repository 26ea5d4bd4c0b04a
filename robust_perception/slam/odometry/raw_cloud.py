"""Raw points, kept so that they can be prepared again when a setting or the sensor's velocity changes."""

from dataclasses import dataclass, field, replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.scans.deskewing import deskewed
from robust_perception.scans.preparation import kept, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep

# The share by which the first velocity is taken to have changed over a sweep.
_FIRST_CHANGE = 0.03


@dataclass(frozen=True, eq=False)
class RawCloud:
    points: np.ndarray
    sweep: Sweep = field(default_factory=Sweep)
    gravity_up: np.ndarray | None = None
    is_map: bool = False
    _masks: dict[tuple[float, float], np.ndarray] = field(default_factory=dict)
    """Its copies share them."""
    _prepared: dict[tuple[float, float, float, bool], Scan | Refusal] = field(
        default_factory=dict, init=False
    )

    def moving(self, velocity: np.ndarray | None) -> 'RawCloud':
        sweep = self.sweep._replace(velocity=velocity)
        return self if sweep.times is None else replace(self, sweep=sweep)

    def mask(self, settings: ScanOdometrySettings) -> np.ndarray:
        """Which points are usable."""
        if (key := (settings.min_range, settings.max_range)) not in self._masks:
            self._masks.clear()
            self._masks[key] = usable_points(self.points, None if self.is_map else settings)
        return self._masks[key]

    def usable(self, settings: ScanOdometrySettings) -> np.ndarray:
        mask, (times, middle, _, velocity) = self.mask(settings), self.sweep
        points = kept(self.points, mask)
        if times is None or velocity is None:
            return points
        return deskewed(points, kept(times, mask) - middle, velocity)

    def scan(self, voxel: float, settings: ScanOdometrySettings) -> Scan | Refusal:
        key = voxel, settings.min_range, settings.max_range, settings.levelling == 'auto'
        if (scan := self._prepared.get(key)) is None:
            points, up = self.usable(settings), self.gravity_up if key[-1] else None
            refusal = too_few_points(points, 'map' if self.is_map else 'scan')
            self._prepared.clear()
            scan = self._prepared[key] = refusal or Scan(points, voxel, up, not self.is_map)
        return scan


@dataclass(frozen=True, eq=False)
class Reference:
    """A keyframe or a map, placed in the world frame."""

    cloud: RawCloud
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))
    is_origin: bool = False
    """The first scan, whose pose is that of its stamp and not of the middle of its sweep."""

    def deskewed(self, velocity: np.ndarray, voxel: float) -> 'Reference':
        """A keyframe that had no velocity, at that of the scan after it."""
        sweep = self.cloud.sweep
        pose = self.pose @ sweep.to_middle(velocity) if self.is_origin else self.pose
        added = sweep.covariances(velocity, (1 - _FIRST_CHANGE) * velocity, voxel).sum(axis=0)
        return Reference(self.cloud.moving(velocity), pose, self.covariance + added)
