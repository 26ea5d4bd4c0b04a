"""How high a scan's points stand above the ground that it saw."""

import numpy as np

from robust_perception.compiled import kernel

# The ground is followed outwards in sectors, and in so many rings that are so many voxels wide.
_SECTORS, _RINGS, _RING = 120, 100, 2.0
# The steepest ground, and the most voxels of a gap over which it is taken to go on rising.
SLOPE, _LONGEST_GAP = 0.3, 10.0
_NEAR = 15.0


def least_obstacle(voxel: float) -> float:
    """The lowest thing that downsampled points tell from rough ground."""
    return 0.1 + 0.5 * voxel


def heights_above_ground(
    points: np.ndarray, voxel: float, above_ground: float, slope: float = SLOPE
) -> np.ndarray:
    """For levelled points. The ground is followed outwards through the lowest ones that a slope reaches."""
    ranges = np.hypot(points[:, 0], points[:, 1])
    rings = np.minimum(ranges / (_RING * voxel), _RINGS).astype(int)
    sectors = bearings(points, _SECTORS)
    start = -_height_over_floor(points[ranges < _NEAR * voxel, 2], above_ground)
    heights = points[:, 2].astype(float)
    return _above_ground(heights, rings, sectors, float(start), float(voxel), slope, least_obstacle(voxel))


@kernel
def _above_ground(
    heights: np.ndarray,
    rings: np.ndarray,
    sectors: np.ndarray,
    start: float,
    voxel: float,
    slope: float,
    obstacle: float,
) -> np.ndarray:
    shape = _RINGS + 1, _SECTORS
    ground, stands, above = np.full(shape, np.inf), np.zeros(shape, np.bool_), np.empty(len(heights))
    for i in range(len(heights)):
        ground[rings[i], sectors[i]] = min(ground[rings[i], sectors[i]], heights[i])
    # The foot of a wall, or the lowest beam on it, must not lift the ground.
    for i in range(len(heights)):
        stands[rings[i], sectors[i]] |= obstacle < heights[i] - ground[rings[i], sectors[i]] < 3 * voxel
    for sector in range(_SECTORS):
        level, gap = start, 0.0
        for ring in range(len(ground)):
            gap, step = min(gap + _RING, _LONGEST_GAP), ground[ring, sector] - level
            if abs(step) < slope * voxel * (gap + 1) and not (stands[ring, sector] and step > 0):
                level, gap = ground[ring, sector], 0.0
            ground[ring, sector] = level
    for i in range(len(heights)):
        above[i] = heights[i] - ground[rings[i], sectors[i]]
    return above


def _height_over_floor(levels: np.ndarray, usual: float) -> float:
    """A carried sensor goes up and down. If most of what is near and below it is one floor, that tells."""
    depths = -levels[levels < 0]
    if len(depths) < _NEAR:
        return usual
    middle, deep = np.quantile(depths, [0.4, 0.95])
    return float(middle) if middle > 0.75 * deep else usual


def bearings(points: np.ndarray, count: int) -> np.ndarray:
    return ((np.arctan2(points[..., 1], points[..., 0]) / (2 * np.pi) + 1) * count).astype(int) % count
