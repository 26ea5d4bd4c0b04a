"""A cloud with everything that registration derives from it, each part computed when first needed."""

from functools import cached_property

import numpy as np

from robust_perception.scans.descriptors import Features, describe
from robust_perception.scans.free_space import UNKNOWN, FreeSpace, free_space
from robust_perception.scans.levelling import estimate_up
from robust_perception.scans.localisability import localisability
from robust_perception.scans.surface import Surface

# Evenly sampled clouds stay under 1.15, and raw LiDAR sweeps are near 2.
_FADING = 1.2


class Scan:
    def __init__(
        self, points: np.ndarray, voxel: float, gravity_up: np.ndarray | None = None, one_view: bool = True
    ) -> None:
        """`points` are usable and not empty. `one_view` allows that a sensor at their origin saw them all."""
        self.surface = Surface.from_points(points, voxel)
        self.gravity_up = None if gravity_up is None else np.array(gravity_up, float)
        self._one_view = one_view
        self._features: dict[tuple[bool, int], Features] = {}

    def __len__(self) -> int:
        return len(self.surface.points)

    @cached_property
    def up(self) -> np.ndarray | None:
        return estimate_up(self.surface) if self.gravity_up is None else self.gravity_up

    @cached_property
    def localisability(self) -> float:
        return localisability(self.surface)

    @cached_property
    def free_space(self) -> FreeSpace:
        return free_space(self.surface) if self._one_view else UNKNOWN

    @property
    def has_view(self) -> bool:
        return self.free_space is not UNKNOWN

    @cached_property
    def fades_with_range(self) -> bool:
        """Whether far surfaces are sampled more sparsely than near ones, as by a sensor at the origin."""
        if not self.has_view:
            return False
        ranges = np.linalg.norm(self.surface.points - self.free_space.viewpoint, axis=1)
        spacings = self.surface.spreads[np.argsort(ranges), 2]
        quarter = 1 + len(spacings) // 4
        return bool(np.median(spacings[-quarter:]) > _FADING * np.median(spacings[:quarter]))

    def features(self, up: np.ndarray | None, limit: int) -> Features:
        """About `up`, which must be the same on every call, or about the normals if it is None."""
        key = (up is None, limit)
        if key not in self._features:
            self._features[key] = describe(self.surface, up, limit)
        return self._features[key]
