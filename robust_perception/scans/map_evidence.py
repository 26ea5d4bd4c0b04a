"""What the geometry says of a pose in a local map. Lengths are in voxels, except in poses.

A direction that the scan's own surfaces do not face says nothing either way, so a corridor can pass.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.scans.evidence import TOUCHING
from robust_perception.scans.free_space import FreeSpace, clearance
from robust_perception.scans.kd_tree import point_at
from robust_perception.scans.local_map import (
    WIDTH,
    Blocks,
    LocalMap,
    closest,
    facing,
    fit_planes,
    flatness,
    point_of,
    roundness,
)
from robust_perception.scans.map_alignment import evenly
from robust_perception.scans.principal_shares import principal_shares
from robust_perception.scans.refinement import turn
from robust_perception.scans.scan import Scan
from robust_perception.scans.usability import LEAST_SURFACE

_SAMPLE, _SCRATCH_BLOCKS = 800, 1 << 13
_ON_PLANE = 0.3
# Less surface than this share of the scan's has little say, in whichever direction it faces.
_SLIGHT = 0.005
# So many times that much may be a passer-by.
_MOVING = 8


class MapEvidence(NamedTuple):
    overlap: float
    """The share of the scan's surface that lies on the map's, in its worst direction."""
    conflict: float
    """The share that stands where the keyframe saw empty space, in its worst direction."""
    score: float
    """The logarithm of the product of the overlaps in all three directions. It ranks poses."""


class Patches(NamedTuple):
    """A sample of a scan's points, each with its normal, whose length says how far it is trusted."""

    points: np.ndarray
    normals: np.ndarray


class PatchFinder:
    """It keeps its working memory from scan to scan."""

    def __init__(self) -> None:
        self._scratch = LocalMap(1.0, _SCRATCH_BLOCKS)

    def patches(self, points: np.ndarray, voxel: float) -> Patches:
        self._scratch.clear()
        self._scratch.add(points / voxel, np.eye(4))
        sample = evenly(points, _SAMPLE) / voxel
        return Patches(sample, _normals(self._scratch.blocks, sample))


def weigh_in_map(
    patches: Patches, pose: np.ndarray, local_map: LocalMap, keyframe: Scan, keyframe_pose: np.ndarray
) -> MapEvidence:
    surface, relative = keyframe.surface, inverse(keyframe_pose) @ pose
    to_map = make_pose(pose[:3, :3], pose[:3, 3] / local_map.voxel)
    to_keyframe = (
        make_pose(relative[:3, :3] * local_map.voxel, relative[:3, 3] - surface.origin) / surface.voxel
    )
    everything, agreeing, touching, seen_through = _tally(
        patches, to_map, local_map.blocks, to_keyframe, keyframe.free_space
    )
    if np.trace(everything) < LEAST_SURFACE * len(patches.points):  # Nothing could have disagreed.
        return MapEvidence(0.0, 0.0, 3 * np.log(_SLIGHT))
    slight = (_SLIGHT * np.trace(everything) + 1) * np.eye(3)
    overlaps = principal_shares(agreeing + slight, everything + slight)[0]
    conflicts = principal_shares(seen_through, seen_through + touching + _MOVING * slight)[0]
    return MapEvidence(float(overlaps[0]), max(0.0, float(conflicts[-1])), float(np.log(overlaps).sum()))


@kernel
def _normals(blocks: Blocks, sample: np.ndarray) -> np.ndarray:
    found, normals = np.empty((len(sample), 2), np.int64), np.zeros_like(sample)
    closest(blocks, sample, 1.0, found)
    fit_planes(blocks, found)
    planes = blocks.planes
    for i in range(len(sample)):
        row, place = found[i, 0], found[i, 1]
        if row >= 0 and planes[row, place, WIDTH] > 0:
            normal = planes[row, place, 0], planes[row, place, 1], planes[row, place, 2]
            length = roundness(planes, row, place) * np.sqrt(flatness(planes, row, place))
            length *= facing(normal, point_at(sample, i))
            for axis in range(3):
                normals[i, axis] = length * normal[axis]
    return normals


@kernel
def _tally(
    patches: Patches, to_map: np.ndarray, blocks: Blocks, to_keyframe: np.ndarray, space: FreeSpace
) -> np.ndarray:
    """Sums of n n' over all patches, and those that agree, touch the map, and were seen through."""
    (points, normals), corners, mapped = patches, blocks.corners, blocks.points
    sums, queries, found = np.zeros((4, 3, 3)), np.empty_like(points), np.empty((len(points), 2), np.int64)
    for i in range(len(points)):
        for axis, lever in enumerate(turn(to_map, points, i)):
            queries[i, axis] = lever + to_map[axis, 3]
    closest(blocks, queries, TOUCHING, found)
    for i in range(len(points)):
        agrees = seen_through = False
        if found[i, 0] >= 0:
            (x, y, z), (nx, ny, nz) = (
                point_of(corners, mapped, found[i, 0], found[i, 1]),
                turn(to_map, normals, i),
            )
            error = nx * (queries[i, 0] - x) + ny * (queries[i, 1] - y) + nz * (queries[i, 2] - z)
            agrees = error * error < _ON_PLANE**2 * (nx * nx + ny * ny + nz * nz)
        else:
            x, y, z = turn(to_keyframe, points, i)
            x, y, z = x + to_keyframe[0, 3], y + to_keyframe[1, 3], z + to_keyframe[2, 3]
            seen_through = clearance(space, x, y, z) > 1
        for kind, counts in enumerate((True, agrees, found[i, 0] >= 0, seen_through)):
            for a in range(3):
                for b in range(3):
                    sums[kind, a, b] += counts * normals[i, a] * normals[i, b]
    return sums
