"""Which clouds are 2D scans, and which of those can fix a pose."""

import math

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.estimate import Refusal
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.preparation import usable_points

LASER_VOXEL = 0.05
"""In metres. A laser's noise, and the things that it sees, are much the same in every building."""
FEWEST_POINTS = 15
_SAMPLE, _STEEPEST = 400, 30
# A cloud is flat if its heights differ by less than this share of its width, and one view by the second.
_FLAT, _FLAT_VIEW = 1e-4, 2e-3
# Of a view's points, at most this share lies well before or behind both its neighbours in bearing.
_MOST_HIDDEN, _BEHIND = 0.2, 0.1
# The share of a scan that lies on lines where it shows a place, and not dust.
_SOLID = 0.35
# Nine in ten of a cloud's points lie within this many voxels of its middle.
_REACH_IN_VOXELS = 100


def is_planar(points: np.ndarray) -> bool:
    """A flat cloud at the sensor's height, or one whose points form lines, as those of a floor do not."""
    sample = points[:: 1 + len(points) // _SAMPLE]
    if not is_flat(sample[usable_points(sample)]) or not len(points := points[usable_points(points)]):
        return False
    return is_flat(points) and (is_flat(np.vstack([points, np.zeros(3)])) or is_one_view(points))


def is_one_view(points: np.ndarray) -> bool:
    """Whether a sensor at their origin can have seen them all."""
    bearings = np.arctan2(points[:, 1], points[:, 0])
    order = np.argsort(bearings)
    steps, turns = (
        np.diff(np.log(np.hypot(points[order, 0], points[order, 1]) + 1e-30)),
        np.diff(bearings[order]),
    )
    zigzags = (steps[1:] * steps[:-1] < 0) & (np.minimum(abs(steps[1:]), abs(steps[:-1])) > _BEHIND)
    # From far off, everything is at one range and one bearing.
    width = 2 * np.pi - np.max(turns, initial=2 * np.pi - turns.sum())
    return bool(width > 0.5 and np.count_nonzero(zigzags | (turns[1:] < 1e-6)) < _MOST_HIDDEN * len(zigzags))


def choose_planar_voxel(points: np.ndarray) -> float:
    """For a cloud in any unit. It is no finer than most of the points are apart."""
    points = points - np.median(points, axis=0)
    voxel = float(np.percentile(np.linalg.norm(points, axis=1), 90)) / _REACH_IN_VOXELS or 1.0
    while len(downsample(points, 2 * voxel)[0]) > 0.8 * len(points) > FEWEST_POINTS:
        voxel *= 1.2
    return voxel


def is_solid(scan: PlanarScan) -> bool:
    return float(np.vdot(scan.normals, scan.normals)) > _SOLID * len(scan)


def too_steep(up: np.ndarray) -> Refusal | None:
    """`up` is in the laser's frame."""
    if (tilt := math.degrees(math.acos(min(abs(up[2]), 1.0)))) > _STEEPEST:
        degrees, limit = told_apart(tilt, _STEEPEST, 0, 'f')
        return Refusal('degenerate', f'the 2D laser is tilted by {degrees} degrees, and the limit is {limit}')
    return None


def unusable(scan: PlanarScan, name: str) -> Refusal | None:
    if len(scan) < FEWEST_POINTS:
        reason = f'a voxel of {scan.voxel:.3g} leaves {len(scan)} points of the {name}'
        return Refusal('too_few', f'{reason}, and {FEWEST_POINTS} are needed')
    if np.vdot(scan.normals, scan.normals) < FEWEST_POINTS / 2:
        reason = f'the {name} shows no lines at a voxel of {scan.voxel:.3g}'
        return Refusal('degenerate', f'{reason}: its points are scattered, or the voxel is too small')
    return None


def is_flat(points: np.ndarray) -> bool:
    if not len(points):
        return True
    x, y, z = map(np.ptp, points.T)
    return bool(z <= _FLAT * max(x, y) or (z <= _FLAT_VIEW * max(x, y) and is_one_view(points)))
