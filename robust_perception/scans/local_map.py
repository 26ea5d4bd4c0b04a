"""The surfaces that recent scans saw: one point a voxel, in hashed blocks of 4 x 4 x 4 voxels.

A point's plane is fitted when a scan first asks for it, and again once its block has filled up further.
Kernels work in voxels, and a block holds its points in float32 from its own corner.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.kernels import lanes
from robust_perception.problems.algebra import Vector
from robust_perception.scans.kd_tree import offsets_in
from robust_perception.scans.plane_fit import add_scatter, eigenvalues, no_scatter, null_vector, scatter_of

_SIDE_BITS = 2
_SIDE = 1 << _SIDE_BITS
# A plane crosses at most this many voxels of a block. Only foliage would fill more.
_ROOM = 32
# Where a block's unused points lie, so that a search need not count the others.
_FAR = 1e9
# 65 MB, if all are used. With this share of them in use, the quarter that was seen longest ago goes.
_MOST_BLOCKS, _FULL = 1 << 15, 0.75
_SCANS, TILT, _SINCE = 3, 4, 7
"""The rows of a point, after its place: how many scans are in its mean, its `tilt_of`, and the travel at
which it was first seen."""
# A surface is lasting if it is still there after so much travel, which nothing is that goes with the robot.
_LASTING = 4.0
# A voxel's point is the mean of so many scans, and then stays, so that a robot at rest does not drift.
_MOST_AVERAGED = 8
# A plane is fitted within the first of these radii that gives it a patch and not a line.
_RADII, _FEWEST_NEIGHBOURS = (2.0, 4.0), 5
_REFIT_GROWTH = 1.2
# The sine of the angle below which a plane is seen edge-on, and the thickness over width that is half flat.
_EDGE_ON, _FLAT = 0.025, 0.2
OFFSET, THICKNESS, WIDTH, LENGTH, _FITTED_AT = range(3, 8)
"""The columns of a plane, after its normal. `OFFSET` leads along that from the point to the plane."""


class Blocks(NamedTuple):
    table: np.ndarray
    """Open addressing: the row of a block, or -1."""
    corners: np.ndarray
    counts: np.ndarray
    """Of each block's points. 0 marks a free row."""
    slots: np.ndarray
    """For each voxel of a block, 1 + the place of its point."""
    points: np.ndarray
    planes: np.ndarray
    seen: np.ndarray
    """The sensor's travel when it last saw each block."""


class LocalMap:
    def __init__(self, voxel: float, count: int = _MOST_BLOCKS) -> None:
        """`count` is the most blocks that it holds: a power of two, up to 2^19 as lanes count in float32."""
        self.voxel, self.travel = voxel, 0.0
        self.blocks = Blocks(
            np.full(4 * count, -1, np.int32),
            np.zeros((count, 3), np.int64),
            np.zeros(count, np.int32),
            np.zeros((count, _SIDE**3), np.uint8),
            np.zeros((count, _SINCE + 1, _ROOM), np.float32),
            np.zeros((count, _ROOM, _FITTED_AT + 1), np.float32),
            np.zeros(count),
        )

    def __len__(self) -> int:
        return int(self.blocks.counts.sum())

    def add(
        self,
        points: np.ndarray,
        pose: np.ndarray,
        travel: float = 0.0,
        memory: float = np.inf,
        is_doubted: bool = False,
    ) -> None:
        """`points` are in metres from the sensor. What was last seen over `memory` of travel ago goes.

        The first points are taken to be lasting, and doubted ones never become so.
        """
        counts, seen = self.blocks.counts, self.blocks.seen
        used = np.flatnonzero(counts)
        old = seen[used] < travel - memory
        if len(used) > _FULL * len(counts):
            old[np.argsort(seen[used], kind='stable')[: len(used) // 4]] = True
        if old.any():
            _remove(self.blocks, used[old])
        since = np.inf if is_doubted else float(travel) if len(used) else -np.inf
        self._insert(_placed(points, np.ascontiguousarray(pose), since), travel)

    def clear(self) -> None:
        self.blocks.counts[:], self.blocks.table[:] = 0, -1

    def points(self) -> np.ndarray:
        """In metres."""
        return self._rows()[:, :3]

    def resampled(self, voxel: float, travel: float) -> 'LocalMap':
        other = LocalMap(voxel)
        other._insert(self._rows(), travel)
        return other

    def _insert(self, rows: np.ndarray, travel: float) -> None:
        self.travel = float(travel)
        _insert(self.blocks, rows / self.voxel, np.flatnonzero(self.blocks.counts == 0), self.travel)

    def _rows(self) -> np.ndarray:
        rows, places = np.nonzero(np.arange(_ROOM) < self.blocks.counts[:, None])
        points = self.blocks.points[rows, :, places]
        return np.hstack([points[:, :3] + _SIDE * self.blocks.corners[rows], points[:, TILT:]]) * self.voxel


@inlined
def tilt_of(x: float, y: float, z: float) -> tuple[float, float, float]:
    """How a point moves for each radian that its beam is raised."""
    level = np.sqrt(x * x + y * y) + 1e-12
    return -x * z / level, -y * z / level, level


@kernel
def raised(points: np.ndarray, angle: float) -> np.ndarray:
    """With every beam raised by a small angle."""
    moved = np.empty_like(points)
    for i in range(len(points)):
        for axis, tilt in enumerate(tilt_of(points[i, 0], points[i, 1], points[i, 2])):
            moved[i, axis] = points[i, axis] + angle * tilt
    return moved


@kernel
def _placed(points: np.ndarray, pose: np.ndarray, since: float) -> np.ndarray:
    """Each point and its tilt, in the map's frame, and `since`."""
    rows = np.full((len(points), 7), since)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        u, v, w = tilt_of(x, y, z)
        for a in range(3):
            rows[i, a] = pose[a, 0] * x + pose[a, 1] * y + pose[a, 2] * z + pose[a, 3]
            rows[i, 3 + a] = pose[a, 0] * u + pose[a, 1] * v + pose[a, 2] * w
    return rows


@inlined
def _entry(table: np.ndarray, corners: np.ndarray, a: int, b: int, c: int) -> int:
    """Where this block is in the table, or the empty place where it belongs."""
    entry = (a * 6364136223846793005 + b * 1442695040888963407 + c * 3935559000370003845) >> 30
    while True:
        entry = (entry + 1) & (len(table) - 1)
        row = table[uint64(entry)]
        if row < 0 or (
            corners[uint64(row), 0] == a and corners[uint64(row), 1] == b and corners[uint64(row), 2] == c
        ):
            return entry


@inlined
def _block_of(coordinate: float) -> int:
    return int(np.floor(coordinate / _SIDE))


@kernel
def _insert(blocks: Blocks, new: np.ndarray, free: np.ndarray, travel: float) -> None:
    table, corners, counts, slots, points, planes, seen = blocks
    taken = 0
    for i in range(len(new)):
        # Rounded, so that a floor at height 0 lies inside one layer of voxels and not between two.
        u, v, w = int(np.rint(new[i, 0])), int(np.rint(new[i, 1])), int(np.rint(new[i, 2]))
        a, b, c = u >> _SIDE_BITS, v >> _SIDE_BITS, w >> _SIDE_BITS
        entry = _entry(table, corners, a, b, c)
        if table[entry] < 0:
            if taken == len(free):
                continue
            fresh, taken = free[taken], taken + 1
            table[entry], corners[fresh, 0], corners[fresh, 1], corners[fresh, 2] = fresh, a, b, c
            slots[fresh], points[fresh, 0] = 0, _FAR
        row = uint64(table[entry])
        voxel = uint64(((u - a * _SIDE) * _SIDE + v - b * _SIDE) * _SIDE + w - c * _SIDE)
        seen[row] = travel
        if not slots[row, voxel] and counts[row] < _ROOM:
            points[row, _SCANS, counts[row]] = planes[row, counts[row], _FITTED_AT] = 0
            points[row, 0, counts[row]], points[row, _SINCE, counts[row]] = 0, np.inf
            counts[row] += 1
            slots[row, voxel] = counts[row]
        place = int(slots[row, voxel]) - 1
        if place >= 0:
            points[row, _SINCE, place] = min(points[row, _SINCE, place], new[i, 6])
        if place >= 0 and points[row, _SCANS, place] < _MOST_AVERAGED:
            points[row, _SCANS, place] += 1
            scans = int(points[row, _SCANS, place])
            share = np.float32(1 / scans)
            if not scans & (
                scans - 1
            ):  # Each doubling is worth a new plane. In between it stays where it is.
                planes[row, place, _FITTED_AT] = 0
            for axis in range(3):
                shift = share * (new[i, axis] - _SIDE * corners[row, axis] - points[row, axis, place])
                points[row, axis, place] += shift
                planes[row, place, OFFSET] -= shift * planes[row, place, axis]
                points[row, TILT + axis, place] += share * (
                    new[i, 3 + axis] - points[row, TILT + axis, place]
                )


@kernel
def _remove(blocks: Blocks, rows: np.ndarray) -> None:
    table, corners, counts = blocks.table, blocks.corners, blocks.counts
    for row in rows:
        counts[row] = 0
    table[:] = -1
    for row in range(len(counts)):
        if counts[row]:
            table[_entry(table, corners, corners[row, 0], corners[row, 1], corners[row, 2])] = row


@inlined
def _gap(coordinate: float, block: int) -> float:
    """To the block's span along one axis."""
    low = _SIDE * block - 0.5
    return max(low - coordinate, coordinate - low - _SIDE, 0.0)


@vectorised
def closest(blocks: Blocks, queries: np.ndarray, reach: float, found: np.ndarray) -> None:
    """Writes the block and the place of each query's nearest point, or -1."""
    table, corners, points = blocks.table, blocks.corners, blocks.points
    for i in range(len(queries)):
        x, y, z = queries[i, 0], queries[i, 1], queries[i, 2]
        own_a, own_b, own_c = _block_of(x + 0.5), _block_of(y + 0.5), _block_of(z + 0.5)
        limit, best = lanes.filled(reach * reach), lanes.filled(-1)
        # The query's own block comes first, since its best point rules out most of the others.
        for around in range(2):
            within = lanes.least(limit)
            span = np.sqrt(within) * around
            for a in range(_block_of(x + 0.5 - span), _block_of(x + 0.5 + span) + 1):
                for b in range(_block_of(y + 0.5 - span), _block_of(y + 0.5 + span) + 1):
                    for c in range(_block_of(z + 0.5 - span), _block_of(z + 0.5 + span) + 1):
                        if around and a == own_a and b == own_b and c == own_c:
                            continue
                        if _gap(x, a) ** 2 + _gap(y, b) ** 2 + _gap(z, c) ** 2 >= within:
                            continue
                        row = table[uint64(_entry(table, corners, a, b, c))]
                        if row < 0:
                            continue
                        for j in range(0, _ROOM, lanes.WIDTH):
                            du, dv, dw = offsets_in(
                                points, row, j, x - _SIDE * a, y - _SIDE * b, z - _SIDE * c
                            )
                            square = du * du + dv * dv + dw * dw
                            best = lanes.where(square < limit, lanes.counting() + (row * _ROOM + j), best)
                            limit = lanes.where(square < limit, square, limit)
                        within = lanes.least(limit)
        index = int(lanes.least(lanes.where(lanes.least(limit) < limit, np.inf, best)))
        found[i, 0], found[i, 1] = (index // _ROOM, index % _ROOM) if index >= 0 else (-1, -1)


@inlined
def roundness(planes: np.ndarray, row: int, place: int) -> float:
    """From 0 to 1. A scan line has no normal."""
    return np.float64(min(1.0, 2 * planes[row, place, WIDTH] / planes[row, place, LENGTH]))


@inlined
def facing(normal: Vector, ray: Vector) -> float:
    """From 0 to 1. A scan line round a corner spans a plane too, but one through the sensor."""
    across = normal[0] * ray[0] + normal[1] * ray[1] + normal[2] * ray[2]
    return min(1.0, across**2 / (_EDGE_ON**2 * (ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2) + 1e-12))


@inlined
def flatness(planes: np.ndarray, row: int, place: int) -> float:
    """From 0 to 1. Low in foliage and along an edge, where the normal means little."""
    return np.float64(1 / (1 + (planes[row, place, THICKNESS] / (_FLAT * planes[row, place, WIDTH])) ** 2))


@inlined
def is_lasting(points: np.ndarray, row: int, place: int, travel: float) -> bool:
    return bool(points[row, _SINCE, place] < travel - _LASTING)


@inlined
def point_of(corners: np.ndarray, points: np.ndarray, row: int, place: int) -> Vector:
    return (
        _SIDE * corners[row, 0] + np.float64(points[row, 0, place]),
        _SIDE * corners[row, 1] + np.float64(points[row, 1, place]),
        _SIDE * corners[row, 2] + np.float64(points[row, 2, place]),
    )


@vectorised
def fit_planes(blocks: Blocks, found: np.ndarray) -> None:
    """Of these points, where they have none or a stale one. Too few neighbours leave a `WIDTH` of 0."""
    table, corners, counts, _, points, planes, _ = blocks
    for i in range(len(found)):
        row, place = found[i, 0], found[i, 1]
        if row < 0 or counts[row] <= _REFIT_GROWTH * planes[row, place, _FITTED_AT]:
            continue
        x, y, z = point_of(corners, points, row, place)
        planes[row, place, _FITTED_AT], planes[row, place, WIDTH] = counts[row], 0
        for radius in _RADII:
            sums = no_scatter()
            for a in range(_block_of(x + 0.5 - radius), _block_of(x + 0.5 + radius) + 1):
                for b in range(_block_of(y + 0.5 - radius), _block_of(y + 0.5 + radius) + 1):
                    for c in range(_block_of(z + 0.5 - radius), _block_of(z + 0.5 + radius) + 1):
                        other = table[uint64(_entry(table, corners, a, b, c))]
                        for j in range(0, counts[other] if other >= 0 else 0, lanes.WIDTH):
                            du, dv, dw = offsets_in(
                                points, other, j, x - _SIDE * a, y - _SIDE * b, z - _SIDE * c
                            )
                            sums = add_scatter(
                                sums, du * du + dv * dv + dw * dw < radius * radius, du, dv, dw
                            )
            n, (cx, cy, cz), (sxx, sxy, sxz, syy, syz, szz) = scatter_of(sums)
            if n < _FEWEST_NEIGHBOURS:
                continue
            least, middle, most = eigenvalues(sxx, sxy, sxz, syy, syz, szz)
            nx, ny, nz = null_vector(sxx - least, sxy, sxz, syy - least, syz, szz - least)
            planes[row, place, 0], planes[row, place, 1], planes[row, place, 2] = nx, ny, nz
            planes[row, place, OFFSET] = nx * cx + ny * cy + nz * cz
            # Three points lie in a plane whatever they are on.
            planes[row, place, THICKNESS] = np.sqrt(max(least, 0.0) * n / (n - 3))
            planes[row, place, WIDTH], planes[row, place, LENGTH] = np.sqrt(max(middle, 0.0)), np.sqrt(most)
            if planes[row, place, WIDTH] > 0.5 * planes[row, place, LENGTH]:
                break
