"""Which points of the keyframes belong to things that moved. Lengths are in voxels.

Each scan near a point votes: for it, if it has a return there too, and against, if a ray went through it.
The votes are shared along surfaces, since no ray may have passed the very spot. The ground is not voted on.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.spatial import cKDTree

from robust_perception.compiled import in_chunks
from robust_perception.scans.ground import heights_above_ground, least_obstacle
from robust_perception.scans.kd_tree import KdTree, build_tree, nearest
from robust_perception.scans.normals import estimate_normals
from robust_perception.scans.witness import PATCH, Witness, vote
from robust_perception.slam.map.occupancy import levelled, sensor_height
from robust_perception.slam.map.placed import PlacedScan

_WITNESSES, _FURTHEST = 10, 150.0
# Points this near share their votes, so many times over. They go if the mean is then so far against.
_JOINED, _ROUNDS, _LEAST_AGAINST = 2.0, 6, 0.1
# Ground taken for a thing is only voted on, while a car taken for ground would stay. So this slope is gentle.
_SLOPE = 0.02
# A thing's foot is lost in the ground, so the ground goes in an upright ellipsoid about each point that goes.
_UPRIGHT = 1.0, 1.0, 0.25


class _View(NamedTuple):
    """A scan about its sensor, in the map's axes."""

    points: np.ndarray
    witness: Witness
    rows: np.ndarray
    """Of its standing points, in the scan."""


def stays(scans: Sequence[PlacedScan], voxel: float) -> list[np.ndarray]:
    """For each scan a mask, which is False where other scans saw free space through the point."""
    masks = [np.ones(len(scan.points), bool) for scan in scans]
    used = [index for index, scan in enumerate(scans) if len(scan.points)]
    if len(used) < 2:
        return masks
    above_ground = sensor_height(scans, voxel)
    places = np.array([scans[each].pose[:3, 3] for each in used]) / voxel

    @lru_cache(4 * _WITNESSES)
    def view(index: int) -> _View:
        return _view(scans[used[index]], voxel, above_ground)

    tree = cKDTree(places)
    near = tree.query(places, _WITNESSES + 1, distance_upper_bound=_FURTHEST)[1].tolist()

    def judge(index: int) -> None:
        own = view(index)
        if not len(own.rows):
            return
        points, normals, votes = (
            own.witness.standing.points,
            _normals(own.witness.standing),
            np.zeros(len(own.rows)),
        )
        for other in near[index]:
            if other not in (index, len(used)):
                vote(view(other).witness, points, places[index] - places[other], normals, votes)
        is_gone, mask = _shared(points, votes) < -_LEAST_AGAINST, masks[used[index]]
        if is_gone.any():
            mask[:] = nearest(build_tree(points[is_gone] * _UPRIGHT)[0], own.points * _UPRIGHT, PATCH) < 0
            mask[own.rows] = ~is_gone

    order = tree.indices.tolist()  # Place by place, so that the views of other passes are still cached.
    in_chunks(lambda start, stop: list(map(judge, order[start:stop])), len(order), 1)
    return masks


def _view(scan: PlacedScan, voxel: float, above_ground: float) -> _View:
    points = levelled(scan)
    rows = np.flatnonzero(
        heights_above_ground(points, voxel, above_ground, _SLOPE) > least_obstacle(voxel) / 2
    )
    standing, order = build_tree(points[rows] / voxel)
    return _View(points / voxel, Witness.of(points / voxel, standing), rows[order])


def _normals(tree: KdTree) -> np.ndarray:
    """Zero where there is no plane."""
    normals, spreads = estimate_normals(tree, 3.0)
    thickness, width, length = spreads.T
    return normals * ((thickness < 0.25 * width) & (width > 0.3 * length))[:, None]


def _shared(points: np.ndarray, votes: np.ndarray) -> np.ndarray:
    pairs = cKDTree(points, balanced_tree=False).query_pairs(_JOINED, output_type='ndarray')
    links = coo_matrix((np.ones(len(pairs)), pairs.T), (len(points), len(points)))
    back, counts = links.T, 1 + np.bincount(pairs.ravel(), minlength=len(points))
    for _ in range(_ROUNDS):
        votes = (votes + links @ votes + back @ votes) / counts
    return votes
