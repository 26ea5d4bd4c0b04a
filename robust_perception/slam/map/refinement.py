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

from robust_perception.compiled import in_chunks
from robust_perception.geometry.poses import cross_matrix, step_between, stepped
from robust_perception.scans.local_map import LocalMap
from robust_perception.scans.map_alignment import COARSE, MapFit, converge, evenly, polish
from robust_perception.slam.map.placed import PlacedScan

# Besides the scans before and after, so many are paired with each, within so many voxels.
_NEIGHBOURS, _FURTHEST = 4, 60.0
_AT_ONCE = 16
_POINTS, _FEWEST_MATCHED = 1000, 100
# In voxels and radians. It holds a scan that has no pair, and keeps a long chain from bending.
_PRIOR = np.repeat([0.3, 0.01], 3)
# In voxels: how firmly a pair keeps its motion in a free direction, such as along a corridor. Noisy normals
# would make it slide.
_HELD = 0.02
# A pair that is off by this many standard deviations has a quarter of the weight.
_ROBUST, _ROUNDS = 3.0, 5
# Two sparse scans align less well than odometry does. A pair must disagree with the poses by this many
# standard deviations to move them.
_SIGNIFICANT = 3.0
_SYMMETRIC = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0.0, 'options': {'SymmetricMode': True}}


class _Pair(NamedTuple):
    ends: tuple[int, int]
    jacobians: np.ndarray
    """(2, 6, 6), by the correction of either end. Whitened, as is the error."""
    error: np.ndarray


def refined_poses(scans: Sequence[PlacedScan], voxel: float) -> list[np.ndarray]:
    """The first pose stays. So do all, if they agree as well as the pairs can tell."""
    pairs = _all_pairs(scans, voxel) if len(scans) > 1 else []
    if not pairs:
        return [scan.pose.copy() for scan in scans]
    steps = _solved(pairs, len(scans), voxel)
    return [stepped(scan.pose, step) for scan, step in zip(scans, steps, strict=True)]


def _all_pairs(scans: Sequence[PlacedScan], voxel: float) -> list[_Pair]:
    places = np.array([scan.pose[:3, 3] for scan in scans])
    near = cKDTree(places).query(places, _NEIGHBOURS + 1, distance_upper_bound=_FURTHEST * voxel)[1]
    parts = in_chunks(lambda *ends: list(_registered(scans, range(*ends), near, voxel)), len(scans), _AT_ONCE)
    return [pair for part in parts for pair in part]


def _registered(
    scans: Sequence[PlacedScan], targets: range, near: np.ndarray, voxel: float
) -> Iterator[_Pair]:
    local_map = LocalMap(voxel, 1 << 13)
    for target in targets:
        local_map.clear()
        local_map.add(scans[target].points.astype(float), scans[target].pose)
        for source in sorted({*near[target].tolist(), target - 1, target + 1} - {-1, target, len(scans)}):
            points, pose = evenly(scans[source].points, _POINTS).astype(float), scans[source].pose
            fit = polish(local_map, points, converge(local_map, points, pose, np.zeros((6, 6)), COARSE[1:]))
            if not fit.fixed.size or np.count_nonzero(fit.terms[:3].any(axis=0)) < _FEWEST_MATCHED:
                continue
            (root, error), carried = _whitened(fit, pose), np.eye(6)
            carried[:3, 3:] = -cross_matrix((pose - scans[target].pose)[:3, 3])
            yield _Pair((source, target), np.array([root, -root @ carried]), error)


def _whitened(fit: MapFit, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of the fit's information, and the step to it times that. Free directions ask for no step."""
    fixed, free = np.split(np.linalg.inv(np.hstack([fit.fixed, fit.free])), [fit.fixed.shape[1]])
    root = np.linalg.solve(np.linalg.cholesky(fixed @ fit.covariance() @ fixed.T), fixed)
    return np.vstack([root, free / _HELD]), np.pad(root @ step_between(before, fit.pose), (0, len(free)))


def _solved(pairs: list[_Pair], count: int, voxel: float) -> np.ndarray:
    ends, blocks, errors = (np.array(each) for each in zip(*pairs, strict=True))
    layout = blocks.reshape(-1, 6, 6), ends.ravel(), 2 * np.arange(len(pairs) + 1)
    jacobian = bsr_matrix(layout, shape=(errors.size, 6 * count)).tocsc()[:, 6:]
    prior = diags(np.tile(_PRIOR * np.repeat([voxel, 1.0], 3), count - 1) ** -2)
    weights = np.ones(len(pairs))
    for _ in range(_ROUNDS):
        weighted = jacobian.T @ diags(weights.repeat(6))
        factor = splu((weighted @ jacobian + prior).tocsc(), **_SYMMETRIC)
        left = (jacobian @ factor.solve(weighted @ errors.ravel())).reshape(-1, 6) - errors
        squares = np.mean(left**2, axis=1)
        variance = max(np.median(squares), 1.0)
        weights = 1 / variance / (1 + squares / (_ROBUST**2 * variance)) ** 2
    # Shrunk as by James and Stein, so that a pair which agrees within its noise holds its poses as they are.
    noise = _SIGNIFICANT**2 * variance
    shares = 1 - noise / np.maximum(np.mean(errors**2, axis=1, keepdims=True), noise)
    return np.vstack([np.zeros(6), factor.solve(weighted @ (shares * errors).ravel()).reshape(-1, 6)])
