"""Raw points, kept so that they can be prepared again when a setting or the sensor's velocity changes."""

from dataclasses import dataclass, field, replace

import numpy as np

from robust_perception.scans.preparation import kept, real_returns, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep

Ranges = tuple[float, float]


@dataclass(frozen=True, eq=False)
class RawCloud:
    points: np.ndarray
    sweep: Sweep = field(default_factory=Sweep)
    gravity_up: np.ndarray | None = None
    is_map: bool = False
    _returns: dict[Ranges, tuple[np.ndarray, np.ndarray | None]] = field(default_factory=dict)
    """The usable points and their times. Its copies share them."""
    _deskewed: dict[Ranges, np.ndarray] = field(default_factory=dict, init=False)
    _prepared: dict[tuple[float, float, float, bool], Scan] = field(default_factory=dict, init=False)

    def moving(self, velocity: np.ndarray | None) -> 'RawCloud':
        return self.swept(self.sweep._replace(velocity=velocity))

    def swept(self, sweep: Sweep) -> 'RawCloud':
        return self if sweep.times is None else replace(self, sweep=sweep)

    def returns(self, settings: ScanOdometrySettings) -> tuple[np.ndarray, np.ndarray | None]:
        if (key := (settings.min_range, settings.max_range)) not in self._returns:
            mask = usable_points(self.points) if self.is_map else real_returns(self.points, settings)
            times = None if self.sweep.times is None else kept(self.sweep.times, mask)
            self._returns.clear()
            self._returns[key] = kept(self.points, mask), times
        return self._returns[key]

    def usable(self, settings: ScanOdometrySettings) -> np.ndarray:
        """Deskewed."""
        if (key := (settings.min_range, settings.max_range)) not in self._deskewed:
            points, times = self.returns(settings)
            self._deskewed.clear()
            self._deskewed[key] = points if times is None else self.sweep.deskewed(points, times)
        return self._deskewed[key]

    def scan(self, voxel: float, settings: ScanOdometrySettings) -> Scan:
        """Of a cloud that has usable points."""
        if (
            key := (voxel, settings.min_range, settings.max_range, settings.levelling == 'auto')
        ) not in self._prepared:
            self._prepared.clear()
            self._prepared[key] = Scan(
                self.usable(settings), voxel, self.gravity_up if key[-1] else None, not self.is_map
            )
        return self._prepared[key]


@dataclass(frozen=True, eq=False)
class Reference:
    """A keyframe or a map, placed in the world frame."""

    cloud: RawCloud
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
