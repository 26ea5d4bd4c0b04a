"""Raw points, kept so that they can be prepared again when a setting or the sensor's velocity changes."""

from dataclasses import dataclass, field, replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.preparation import kept, real_returns, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep

Ranges = tuple[float, float]


@dataclass(frozen=True, eq=False)
class RawCloud:
    points: np.ndarray
    sweep: Sweep = field(default_factory=Sweep)
    gravity_up: np.ndarray | None = None
    is_map: bool = False
    level: np.ndarray | None = None
    """Of a 2D scan: the pose that took its points out of the sensor's frame, and into the plane of motion."""
    _returns: dict[Ranges, tuple[np.ndarray, np.ndarray | None]] = field(default_factory=dict)
    """The usable points and their times. Its copies share them."""
    _deskewed: dict[Ranges, np.ndarray] = field(default_factory=dict, init=False)
    _prepared: dict[tuple[float, float, float, bool], Scan] = field(default_factory=dict, init=False)

    _lines: dict[tuple[float, float, float], PlanarScan] = field(default_factory=dict, init=False)

    @property
    def is_planar(self) -> bool:
        return self.level is not None

    def too_few(self, settings: ScanOdometrySettings) -> Refusal | None:
        return too_few_points(self.returns(settings)[0], 'scan', self.is_planar, settings)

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

    def planar_scan(self, voxel: float, settings: ScanOdometrySettings) -> PlanarScan:
        if (key := (voxel, settings.min_range, settings.max_range)) not in self._lines:
            self._lines.clear()
            self._lines[key] = PlanarScan.of(self.usable(settings), voxel)
        return self._lines[key]


@dataclass(frozen=True, eq=False)
class Reference:
    """A keyframe or a map, placed in the world frame."""

    cloud: RawCloud
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
