"""A 2D occupancy grid, by casting each keyframe's rays over the ground that it saw.

Each scan finds its own ground, so neither a slope nor a path that drifts in height makes an obstacle.
"""

from collections.abc import Sequence
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.compiled import in_chunks
from robust_perception.errors import InputError
from robust_perception.geometry.poses import make_pose, transform
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.ground import SLOPE, bearings, heights_above_ground, least_obstacle
from robust_perception.scans.surface import Surface
from robust_perception.slam.map.placed import PlacedScan

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
# In voxels. Further off, the beams are too far apart to follow the ground.
_REACH = 100.0
_BEARINGS = 720
# In voxels: the radius that a downsampled point stands for, and the gap between two that is still wall.
_PATCH, _JOINED = 0.75, 2.0
# Rays pass over low things and beside thin ones, so a hit outweighs so many of them.
_HIT_WEIGHT = 4
# About 8 bytes each while the grid is made.
_MOST_CELLS = 50_000_000


class Grid(NamedTuple):
    cells: np.ndarray
    """(rows, columns) of int8: -1, 0 or 100. Row 0 is at the lowest y, as in nav_msgs/OccupancyGrid."""
    resolution: float
    origin: tuple[float, float]
    """The lower left corner, a whole multiple of the resolution."""


def occupancy_grid(
    scans: Sequence[PlacedScan],
    paths: Sequence[np.ndarray],
    voxel: float,
    resolution: float = 0.0,
    heights: tuple[float, float] = (0.0, 0.0),
) -> Grid:
    """An obstacle is what stands between `heights` above the local ground. Zeros choose their own values.

    `paths` are polylines of the sensor's positions. They are free, unless most scans saw an obstacle there.
    """
    if not any(len(scan.points) for scan in scans):
        raise InputError('there are no points to make a grid of')
    above_ground = sensor_height(scans, voxel)
    low = heights[0] or min(least_obstacle(voxel), heights[1] / 2 or np.inf)
    high = heights[1] or max(1.25 * above_ground, low + 2 * voxel)
    if not 0 < low < high:
        raise InputError(f'the heights of obstacles must be positive and rise, but are {low:g} and {high:g}')
    places = np.array([scan.pose[:2, 3] for scan in scans])
    corner, shape, resolution = layout(
        np.vstack([places, *(each[:, :2] for each in paths)]), _REACH * voxel, voxel, resolution
    )
    window = _Window(voxel, resolution)
    hits, passes = np.zeros((2, *shape), np.uint16 if len(scans) < 1 << 16 else np.uint32)
    cells, adding = np.floor(places / resolution).astype(int), Lock()

    def cast(index: int) -> None:
        scan, cell = scans[index], cells[index]
        points = levelled(scan)
        height = heights_above_ground(points, voxel, above_ground)
        # A ray counts until it is out of reach, or rises above the obstacles.
        shares = _REACH * voxel / np.maximum(np.hypot(points[:, 0], points[:, 1]), _REACH * voxel)
        room, is_over = max(high - above_ground, 0.0), height > max(high, above_ground)
        shares[is_over] = np.minimum(shares[is_over], room / (height[is_over] - above_ground))
        shares[(height > high) & ~is_over] = 0  # A sensor above them all says nothing of what is under these.
        ends = points[:, :2] * shares[:, None] + (scan.pose[:2, 3] - (cell + 0.5) * resolution)
        hit, passed = window.cast(ends[shares > 0], ends[(shares == 1) & (height >= low)])
        column, row = cell - corner - window.radius
        part = slice(row, row + len(hit)), slice(column, column + len(hit))
        with adding:
            hits[part] += hit
            passes[part] += passed

    in_chunks(lambda index, _: cast(index), len(scans), 1)

    return grid_of(hits, passes, _HIT_WEIGHT, paths, corner, resolution)


def grid_of(
    hits: np.ndarray,
    passes: np.ndarray,
    hit_weight: int,
    paths: Sequence[np.ndarray],
    corner: np.ndarray,
    resolution: float,
) -> Grid:
    """From how many scans ended in each cell and went through it. A hit outweighs so many of those."""
    cells = np.full(hits.shape, UNKNOWN, np.int8)
    cells[passes > 0] = FREE
    cells[hits > passes // hit_weight] = OCCUPIED
    _close_diagonals(cells)
    for path in paths:
        driven = _along(np.vstack([path[:1], path[:-1]])[:, :2] / resolution, path[:, :2] / resolution)
        columns, rows = (np.floor(driven).astype(int) - corner).T
        is_clear = hits[rows, columns] <= passes[rows, columns]
        cells[rows[is_clear], columns[is_clear]] = FREE
    return _cropped(cells, corner, resolution)


def levelled(scan: PlacedScan) -> np.ndarray:
    """Its points about the sensor, in the map's axes."""
    return transform(make_pose(scan.pose[:3, :3]), scan.points)


def sensor_height(scans: Sequence[PlacedScan], voxel: float) -> float:
    """The median distance to the level planes most steeply below it, or else to its lowest points."""
    to_planes, to_points = [], []
    for scan in scans[:: 1 + len(scans) // 20]:
        points = levelled(scan)
        if not len(points := points[points[:, 2] < 0]):
            continue
        to_points.append(-np.quantile(points[:, 2], 0.05))
        surface = Surface.from_points(points, voxel)
        is_level = surface.flat & (surface.reliability > 0.5) & (abs(surface.normals[:, 2]) > np.cos(SLOPE))
        points, normals = surface.points[is_level] * voxel + surface.origin, surface.normals[is_level]
        if len(points):
            steepest = np.argsort(points[:, 2] / np.linalg.norm(points, axis=1))[: 1 + len(points) // 4]
            to_planes.append(np.median(abs(np.sum(points * normals, axis=1))[steepest]))
    return float(np.median(to_planes or to_points or [0.0]))


class _Window:
    """The cells about a sensor, which is in the middle one. Points are in metres from that cell's centre."""

    def __init__(self, voxel: float, resolution: float) -> None:
        self.radius, self._voxel, self._resolution = _radius(_REACH * voxel, resolution), voxel, resolution
        steps = np.arange(-self.radius, self.radius + 1, dtype=np.float32) * np.float32(resolution)
        centres = np.stack(np.meshgrid(steps, steps), axis=-1)
        self._ranges, self._bearings = np.linalg.norm(centres, axis=-1), bearings(centres, _BEARINGS)

    def cast(self, ends: np.ndarray, obstacles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that are hit, and those that rays passed before their ends and the first obstacle."""
        columns = downsample(np.pad(obstacles, ((0, 0), (0, 1))), self._voxel)[0][:, :2]
        first, second = cKDTree(columns).query_pairs(_JOINED * self._voxel, output_type='ndarray').T
        walls = _along(columns[first] / self._resolution, columns[second] / self._resolution)
        x, y = (np.rint(np.vstack([walls, columns / self._resolution])).astype(int) + self.radius).T
        hit = np.zeros(self._ranges.shape, bool)
        hit[y, x] = True

        seen, blocked = np.zeros(_BEARINGS), np.full(_BEARINGS, np.inf)
        np.maximum.at(seen, *self._covered(_furthest(ends)))
        np.minimum.at(blocked, *self._covered(columns))
        clear = np.minimum(seen, blocked).astype(np.float32)
        return hit, (self._ranges < clear.take(self._bearings)) & ~hit

    def _covered(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each bearing that a point's patch covers, with that point's range."""
        ranges = np.hypot(points[:, 0], points[:, 1])
        half = np.ceil(np.arctan2(_PATCH * self._voxel, ranges) * _BEARINGS / (2 * np.pi)).astype(int)
        rows, steps = _counted(2 * half + 1)
        return ((bearings(points, _BEARINGS) - half)[rows] + steps) % _BEARINGS, ranges[rows]


def _furthest(points: np.ndarray) -> np.ndarray:
    """Those that no other lies behind."""
    squares, ways, most = np.sum(points**2, axis=1), bearings(points, _BEARINGS), np.zeros(_BEARINGS)
    np.maximum.at(most, ways, squares)
    return points[squares == most[ways]]


def _radius(reach: float, resolution: float) -> int:
    return int(reach / resolution) + 2


def layout(
    places: np.ndarray, reach: float, voxel: float, asked: float
) -> tuple[np.ndarray, tuple[int, int], float]:
    """The first cell, the shape and the resolution. Unless asked for, that doubles until the grid fits."""
    if not (np.isfinite(places).all() and 0 <= asked < np.inf):
        raise InputError('a grid needs finite poses, and a resolution that is finite and not negative')
    resolution = asked or max(1, round(voxel / 0.1)) / 20
    while True:
        margin = _radius(reach, resolution)
        corner = np.floor(places.min(axis=0) / resolution) - margin
        columns, rows = np.floor(places.max(axis=0) / resolution) + margin + 1 - corner
        if columns * rows <= _MOST_CELLS:
            return corner.astype(int), (int(rows), int(columns)), resolution
        if asked:
            raise InputError(
                f'a grid of {columns * asked:.0f} by {rows * asked:.0f} m at {asked:g} m has '
                f'{columns * rows:,.0f} cells, and the limit is {_MOST_CELLS:,}: choose a coarser resolution'
            )
        resolution *= 2


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row so many times, and beside it 0, 1, 2 and so on."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def _along(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Points on segments, with both their ends, at most half a unit apart."""
    spans = ends - starts
    counts = (2 * np.hypot(spans[:, 0], spans[:, 1])).astype(int) + 1
    rows, steps = _counted(counts + 1)
    return starts.take(rows, axis=0) + spans.take(rows, axis=0) * (steps / counts[rows])[:, None]


def _close_diagonals(cells: np.ndarray) -> None:
    """A planner would slip between two occupied cells that share only a corner."""
    for view in cells, cells[:, ::-1]:
        solid = view == OCCUPIED
        view[1:, :-1][solid[:-1, :-1] & solid[1:, 1:] & ~solid[:-1, 1:]] = OCCUPIED


def _cropped(cells: np.ndarray, corner: np.ndarray, resolution: float) -> Grid:
    known = cells != UNKNOWN
    rows, columns = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
    if not len(rows):
        raise InputError('the scans show neither ground nor obstacles')
    x, y = ((corner + np.array([columns[0], rows[0]])) * resolution).tolist()
    return Grid(cells[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy(), resolution, (x, y))
