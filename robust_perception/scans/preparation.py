"""From raw points to those worth registering, and a voxel to suit them."""

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.settings import ScanSettings

_WANTED_POINTS = 12_000
_SAMPLE = 200_000


def usable_points(points: np.ndarray, settings: ScanSettings | None = None) -> np.ndarray:
    """Which rows are real returns, in range. Drivers mark a missing one with NaN, infinity or (0, 0, 0)."""
    usable = finite_rows(points) & ((points[:, 0] != 0) | (points[:, 1] != 0) | (points[:, 2] != 0))
    if settings and (settings.min_range or settings.max_range):
        ranges = np.linalg.norm(points[usable], axis=1)
        usable[usable] = (ranges >= settings.min_range) & (ranges <= (settings.max_range or np.inf))
    return usable


def kept(points: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """`points[usable]`, several times faster, and with no copy where all are."""
    return points if usable.all() else np.compress(usable, points, axis=0)


def choose_voxel(points: np.ndarray) -> float:
    """The voxel that leaves about 12,000 points, or half of them if the cloud is that sparse."""
    points = np.asarray(points[:: 1 + len(points) // _SAMPLE], float)
    points = points - np.median(points, axis=0)
    extent = float(np.percentile(np.linalg.norm(points, axis=1), 90))
    if extent == 0:
        return 1.0
    wanted, voxel = min(_WANTED_POINTS, len(points) / 2), extent / 50
    for _ in range(5):
        voxel *= np.sqrt(len(downsample(points, voxel)[0]) / wanted)  # A surface fills voxels as the square.
    return float(voxel)
