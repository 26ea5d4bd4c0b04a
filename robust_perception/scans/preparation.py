"""From raw points to those worth registering, and a voxel to suit them."""

import numpy as np

from robust_perception.arrays import LARGEST_COORDINATE, finite_rows
from robust_perception.compiled import kernel
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.settings import ScanSettings

_WANTED_POINTS = 12_000
_SAMPLE = 200_000
# So many points, and such a share of them, within this share of the farthest one's range are no surface.
_FEWEST_MISSES, _LEAST_MISSED, _SHELL = 20, 0.01, 0.002
# Nine in ten of a sensor's downsampled points lie within this many voxels of it, or else most have no plane.
# That asks for no more metres than the second, which a few far points would otherwise raise.
_REACH_IN_VOXELS, _COARSEST_FOR_REACH = 120, 0.3
_KEPT_SHARE = 0.6
# How far the body may reach, and the largest share of a scan that it may be.
BODY_VOXELS, _MOST_BODY = 7, 0.2


def usable_points(points: np.ndarray, settings: ScanSettings | None = None) -> np.ndarray:
    """Which rows are real returns, in range. Drivers mark a missing one with NaN, infinity or (0, 0, 0)."""
    usable = finite_rows(points) & ((points[:, 0] != 0) | (points[:, 1] != 0) | (points[:, 2] != 0))
    if settings and (settings.min_range or settings.max_range):
        ranges = np.linalg.norm(points[usable], axis=1)
        usable[usable] = (ranges >= settings.min_range) & (ranges <= (settings.max_range or np.inf))
    return usable


def real_returns(points: np.ndarray, settings: ScanSettings) -> np.ndarray:
    """The usable rows of a sensor's own scan. Some drivers put a miss at the full range, on a sphere."""
    usable = _real_returns(np.require(points, float, ['C', 'W']))
    if settings.min_range or settings.max_range:
        usable &= usable_points(points, settings)
    return usable


@kernel
def _real_returns(points: np.ndarray) -> np.ndarray:
    squares, usable, farthest = np.empty(len(points)), np.empty(len(points), np.bool_), 0.0
    for i in range(len(points)):
        x, y, z = abs(points[i, 0]), abs(points[i, 1]), abs(points[i, 2])
        usable[i] = (x + y + z > 0) & (max(x, y, z) < LARGEST_COORDINATE)
        squares[i] = x * x + y * y + z * z if usable[i] else 0.0
        farthest = max(farthest, squares[i])
    shell, count, misses = farthest * (1 - _SHELL) ** 2, 0, 0
    for i in range(len(points)):
        count, misses = count + usable[i], misses + (squares[i] > shell)
    for i in range(len(points) if misses > max(_FEWEST_MISSES, _LEAST_MISSED * count) else 0):
        usable[i] &= squares[i] <= shell
    return usable


def kept(points: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """`points[usable]`, several times faster, and with no copy where all are."""
    return points if usable.all() else np.compress(usable, points, axis=0)


def beyond_body(downsampled: np.ndarray, voxel: float) -> np.ndarray:
    """Without the nearest points. The robot's own body moves with the sensor, and would hold a pose back."""
    squares = np.einsum('ij,ij->i', downsampled, downsampled)
    beyond = squares > (BODY_VOXELS * voxel) ** 2
    if np.count_nonzero(~beyond) > _MOST_BODY * len(squares):
        beyond = squares >= np.quantile(squares, _MOST_BODY)
    return kept(downsampled, beyond)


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


def better_voxel(downsampled: np.ndarray, count: int, voxel: float) -> float:
    """One step towards the voxel for a sensor's scan of `count` points, which `voxel` has left as these.

    Near the ground most points lie close by, and their number alone would ask for too fine a voxel.
    """
    ranges = np.linalg.norm(downsampled[:: 1 + len(downsampled) // 500], axis=1)
    reach = np.sort(ranges)[int(0.9 * len(ranges))]
    by_count = voxel * np.sqrt(len(downsampled) / min(_WANTED_POINTS, _KEPT_SHARE * count))
    return float(max(by_count, min(reach / _REACH_IN_VOXELS, _COARSEST_FOR_REACH)))


def sensor_voxel(points: np.ndarray) -> float:
    voxel = choose_voxel(points)
    for _ in range(4):
        voxel = better_voxel(downsample(points, voxel)[0], len(points), voxel)
    return voxel
