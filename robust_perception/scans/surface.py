"""A cloud prepared for registration."""

from dataclasses import dataclass

import numpy as np

from robust_perception.compiled import in_chunks, kernel, vectorised
from robust_perception.lazy import lazy
from robust_perception.scans.downsampling import downsample_to_voxels
from robust_perception.scans.kd_tree import KdTree, build_tree
from robust_perception.scans.normals import estimate_normals

_NORMAL_REACH = 6.0
_SAMPLE = 3000
# A fully sampled surface has neighbourhoods about 1.3 long, and a single scan line over 2.
_DENSE, _SPARSE = 1.6, 2.0
# The sine of the angle below which a sensor is taken to see a plane edge-on.
_EDGE_ON = 0.025
# A way that less of the surface faces than this is sampled no more densely for it.
_LEAST_FACING = 0.03
# A plane that holds this share of a cloud counts half as much for each point.
_LARGE_PLANE = 0.01
_PLANE_SAMPLE, _COPLANAR_COSINE = 256, 0.9

Arrays = tuple[KdTree, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Surface:
    """Downsampled points with normals. Lengths are in voxels from `origin`, so no later stage has a scale."""

    tree: KdTree
    normals: np.ndarray
    spreads: np.ndarray
    origin: np.ndarray
    voxel: float
    rows: np.ndarray
    """For each original point, the row of the downsampled point that stands for it."""

    @classmethod
    def from_points(cls, points: np.ndarray, voxel: float) -> 'Surface':
        origin = np.median(points[:: 1 + len(points) // 2000].astype(float), axis=0)
        downsampled, cells = downsample_to_voxels(points, origin, voxel)
        tree, order = build_tree(downsampled)
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return cls(tree, *estimate_normals(tree, _NORMAL_REACH), origin, voxel, rows[cells])

    @property
    def points(self) -> np.ndarray:
        return self.tree.points

    @property
    def arrays(self) -> Arrays:
        """For kernels."""
        return self.tree, self.normals, self.reliability, self.spreads

    @lazy
    def flat(self) -> np.ndarray:
        """Where the neighbourhood is a patch of plane: neither a scan line nor foliage."""
        thickness, width, length = self.spreads.T
        return (thickness < 0.25 * width) & (width > 0.3 * length)

    @lazy
    def reliability(self) -> np.ndarray:
        """From 0 to 1. Low along a single scan line, whose normal follows the sensor and not the scene."""
        return _reliability(self.points, self.normals, self.spreads, -self.origin / self.voxel)

    @lazy
    def salience(self) -> np.ndarray:
        """From 0 to 1. The points of one plane agree with a pose or not together, so they share one vote."""
        rows = self.sample(_PLANE_SAMPLE)
        normals = self.normals[rows]
        planes = np.array([*normals.T, np.einsum('ij,ij->i', normals, self.points[rows])], np.float32)
        counts = in_chunks(
            lambda a, b: _coplanar(self.points[a:b], self.normals[a:b], planes), len(self.points), 20_000
        )
        return 1 / (1 + np.concatenate(counts) / (_LARGE_PLANE * len(rows)))

    @lazy
    def facing(self) -> np.ndarray:
        """The sum of n n' over a sample of the flat patches: how much surface faces each way."""
        rows = self.sample(_SAMPLE)
        normals = self.normals.take(rows[self.flat[rows]], axis=0)
        return normals.T @ normals

    def sample(self, count: int) -> np.ndarray:
        """Rows spread evenly over the surface, since the tree's order is spatial."""
        return np.arange(0, len(self.points), 1 + (len(self.points) - 1) // count)

    def reliable_sample(self, count: int) -> np.ndarray:
        """The same without stray points, since one far away would dominate any measure of a turn."""
        rows = self.sample(count)
        return rows[self.reliability[rows] > 0]

    def balanced_sample(self, count: int) -> np.ndarray:
        """Reliable rows, shared more evenly among the ways that they face, so that few points fix a pose."""
        rows, shares = self._shares
        return rows[np.searchsorted(shares, np.arange(0.5, count) * (shares[-1] / count))]

    def gap(self, pose: np.ndarray, other: np.ndarray) -> float:
        """How far apart two poses put the points, as a root mean square."""
        difference = pose - other
        return float(np.sqrt(abs(np.vdot(difference @ self._moments, difference))))

    @lazy
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.sample(_SAMPLE)
        normals, floor = self.normals.take(rows, axis=0), _LEAST_FACING * np.trace(self.facing) + 1
        rarity = np.einsum('ij,ij->i', normals @ np.linalg.inv(self.facing + floor * np.eye(3)), normals)
        return rows, np.cumsum(rarity * self.reliability[rows])

    @lazy
    def _moments(self) -> np.ndarray:
        points = self.points[self.reliable_sample(_SAMPLE // 10)]
        points = np.column_stack([points, np.ones(len(points))])
        return points.T @ points / max(1, len(points))


@kernel
def _reliability(
    points: np.ndarray, normals: np.ndarray, spreads: np.ndarray, viewpoint: np.ndarray
) -> np.ndarray:
    """A scan line that bends round a corner spans a plane too, but one that passes through the sensor."""
    reliability = np.empty(len(points))
    for i in range(len(points)):
        across = square = 0.0
        for axis in range(3):
            ray = points[i, axis] - viewpoint[axis]
            across, square = across + ray * normals[i, axis], square + ray * ray
        facing = min(1.0, across * across / (_EDGE_ON**2 * square + 1e-12)) ** 2
        dense = min(1.0, max(0.0, (_SPARSE - spreads[i, 2]) / (_SPARSE - _DENSE)))
        reliability[i] = min(1.0, spreads[i, 1] / (0.5 * spreads[i, 2] + 1e-12)) ** 2 * max(facing, dense)
    return reliability


@vectorised
def _coplanar(points: np.ndarray, normals: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """How many of the planes, given as columns of normal and offset, each point lies on and along."""
    counts, (a, b, c, offsets) = np.empty(len(points)), (planes[0], planes[1], planes[2], planes[3])
    for i in range(len(points)):
        x, y, z = np.float32(points[i, 0]), np.float32(points[i, 1]), np.float32(points[i, 2])
        nx, ny, nz = np.float32(normals[i, 0]), np.float32(normals[i, 1]), np.float32(normals[i, 2])
        count = np.float32(0)
        for j in range(len(offsets)):
            near = abs(a[j] * x + b[j] * y + c[j] * z - offsets[j]) < np.float32(1)
            count += np.float32(
                near & (abs(a[j] * nx + b[j] * ny + c[j] * nz) > np.float32(_COPLANAR_COSINE))
            )
        counts[i] = count
    return counts
