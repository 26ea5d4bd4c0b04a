"""A cloud prepared for registration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust_perception.scans.kd_tree import KdTree, build_tree
from robust_perception.scans.normals import estimate_normals
from robust_perception.scans.thinning import thin

_NORMAL_REACH = 6.0


@dataclass(frozen=True, eq=False)
class Surface:
    """Thinned points with normals. Lengths are in voxels from `origin`, so no later stage has a scale."""

    tree: KdTree
    normals: np.ndarray
    spreads: np.ndarray
    origin: np.ndarray
    voxel: float
    rows: np.ndarray
    """For each original point, the row of the thinned point that stands for it."""

    @classmethod
    def from_points(cls, points: np.ndarray, voxel: float) -> 'Surface':
        points = np.asarray(points, float)
        origin = np.median(points[:: 1 + len(points) // 2000], axis=0)
        thinned, cells = thin((points - origin) / voxel, 1.0)
        tree, order = build_tree(thinned)
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return cls(tree, *estimate_normals(tree, _NORMAL_REACH), origin, voxel, rows[cells])

    @property
    def points(self) -> np.ndarray:
        return self.tree.points

    @cached_property
    def flat(self) -> np.ndarray:
        """Where the neighbourhood is a patch of plane: neither a scan line nor foliage."""
        thickness, width, length = self.spreads.T
        return (thickness < 0.25 * width) & (width > 0.3 * length)

    @cached_property
    def reliability(self) -> np.ndarray:
        """From 0 to 1. Low along a single scan line, whose normal follows the sensor and not the scene."""
        _, width, length = self.spreads.T
        return np.clip(width / (0.5 * length + 1e-12), 0, 1) ** 2

    def sample(self, count: int) -> np.ndarray:
        """Rows spread evenly over the surface, since the tree's order is spatial."""
        return np.arange(0, len(self.points), 1 + (len(self.points) - 1) // count)

    def reliable_sample(self, count: int) -> np.ndarray:
        """The same without stray points, since one far away would dominate any measure of a turn."""
        rows = self.sample(count)
        return rows[self.reliability[rows] > 0]
