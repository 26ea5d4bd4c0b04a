"""Refine the keyframes against each other: neighbours are registered in pairs, and all poses solved at once.

The corrections are small, so the problem is linear in them. Each is a shift and a turn about the sensor,
in the map's axes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix, diags
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from robust_perception.geometry.poses import cross_matrix, step_between, stepped
from robust_perception.scans.local_map import LocalMap
from robust_perception.scans.map_alignment import COARSE, MapFit, converge, evenly, polish
from robust_perception.slam.map.placed import PlacedScan

_NEIGHBOURS, _FURTHEST = 4, 60.0
_POINTS, _FEWEST_POINTS = 1000, 100
_PRIOR = np.repeat([0.3, 0.01], 3)
_ROUNDS = 5
_ROBUST = 3.0


class _Pair(NamedTuple):
    ends: tuple[int, int]
    jacobians: np.ndarray
    """(2, 6, 6), by the correction of either end. Whitened, with zero rows for the free directions."""
    error: np.ndarray


def refined_poses(scans: Sequence[PlacedScan], voxel: float) -> list[np.ndarray]:
    """The first pose stays."""
    pairs = list(_registered(scans, voxel)) if len(scans) > 1 else []
    if not pairs:
        return [scan.pose.copy() for scan in scans]
    steps = _solved(pairs, len(scans), voxel)
    return [stepped(scan.pose, step) for scan, step in zip(scans, steps, strict=True)]


def _registered(scans: Sequence[PlacedScan], voxel: float) -> Iterator[_Pair]:
    places = np.array([scan.pose[:3, 3] for scan in scans])
    near = cKDTree(places).query(places, _NEIGHBOURS + 1, distance_upper_bound=_FURTHEST * voxel)[1]
    local_map = LocalMap(voxel, 1 << 13)
    for target, scan in enumerate(scans):
        local_map.clear()
        local_map.add(scan.points.astype(float), scan.pose)
        for source in sorted({*near[target].tolist(), target - 1, target + 1} - {-1, target, len(scans)}):
            points, pose = evenly(scans[source].points, _POINTS).astype(float), scans[source].pose
            fit = polish(local_map, points, converge(local_map, points, pose, np.zeros((6, 6)), COARSE[1:]))
            if not fit.fixed.size or np.count_nonzero(fit.rows[:, :3].any(axis=1)) < _FEWEST_POINTS:
                continue
            root, carried = _root_information(fit), np.eye(6)
            carried[:3, 3:] = -cross_matrix(places[source] - places[target])
            yield _Pair(
                (source, target), np.array([root, -root @ carried]), root @ step_between(pose, fit.pose)
            )


def _root_information(fit: MapFit) -> np.ndarray:
    amounts = np.linalg.inv(np.hstack([fit.fixed, fit.free]))[: fit.fixed.shape[1]]
    root = np.zeros((6, 6))
    root[: len(amounts)] = np.linalg.solve(
        np.linalg.cholesky(amounts @ fit.covariance() @ amounts.T), amounts
    )
    return root


def _solved(pairs: list[_Pair], count: int, voxel: float) -> np.ndarray:
    ends, blocks, errors = (np.array(each) for each in zip(*pairs, strict=True))
    layout = blocks.reshape(-1, 6, 6), ends.ravel(), 2 * np.arange(len(pairs) + 1)
    jacobian = bsr_matrix(layout, shape=(errors.size, 6 * count)).tocsc()[:, 6:]
    prior = diags(np.tile(_PRIOR * np.repeat([voxel, 1.0], 3), count - 1) ** -2)
    weights = np.ones(len(pairs))
    for _ in range(_ROUNDS):
        weighted = jacobian.T @ diags(weights.repeat(6))
        steps = splu((weighted @ jacobian + prior).tocsc()).solve(weighted @ errors.ravel())
        squares = np.mean(((jacobian @ steps).reshape(-1, 6) - errors) ** 2, axis=1)
        variance = max(np.median(squares), 1.0)
        weights = 1 / variance / (1 + squares / (_ROBUST**2 * variance)) ** 2
    return np.vstack([np.zeros(6), steps.reshape(-1, 6)])
