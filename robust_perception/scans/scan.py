"""A cloud with everything that registration derives from it, each part computed when first needed."""

import numpy as np

from robust_perception.lazy import lazy
from robust_perception.scans.descriptors import Features, describe
from robust_perception.scans.free_space import UNKNOWN, FreeSpace, free_space
from robust_perception.scans.levelling import estimate_up
from robust_perception.scans.localisability import localisability
from robust_perception.scans.surface import Surface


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

    @property
    def voxel(self) -> float:
        return self.surface.voxel

    @lazy
    def up(self) -> np.ndarray | None:
        return estimate_up(self.surface) if self.gravity_up is None else self.gravity_up

    @lazy
    def localisability(self) -> float:
        return localisability(self.surface)

    @lazy
    def free_space(self) -> FreeSpace:
        return free_space(self.surface) if self._one_view else UNKNOWN

    @property
    def has_view(self) -> bool:
        return self.free_space is not UNKNOWN

    def features(self, up: np.ndarray | None, limit: int) -> Features:
        """About `up`, which must be the same on every call, or about the normals if it is None."""
        key = (up is None, limit)
        if key not in self._features:
            self._features[key] = describe(self.surface, up, limit)
        return self._features[key]
