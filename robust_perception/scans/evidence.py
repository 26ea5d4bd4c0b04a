"""What the geometry says for and against a pose. Lengths are in voxels.

Surfaces count by the way they face. The ground or one long wall fits many poses, so a pose is only
as good as its agreement in the direction where it has least.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import inlined, together, vectorised
from robust_perception.geometry.poses import inverse
from robust_perception.scans.free_space import UNKNOWN, FreeSpace, is_free
from robust_perception.scans.kd_tree import closest, new_stack
from robust_perception.scans.refinement import turn
from robust_perception.scans.scan import Scan
from robust_perception.scans.surface import Arrays

TOUCHING = 1.5
_ON_PLANE = 0.5
_SAME_FACING = 0.8
_SAMPLE = 2500
_LARGEST_SAMPLE = 50_000
_ALL, _AGREEING, _TOUCHING, _SEEN_THROUGH = range(4)


class Evidence(NamedTuple):
    pose: np.ndarray
    support: float
    """The agreeing surface that faces the weakest direction, in source points."""
    overlap: float
    """That support as a share of all the source's surface that faces that way."""
    conflict: float
    """Of the surface that either scan can check, the share that lies where that scan saw empty space."""


def weigh(source: Scan, target: Scan, poses: list[np.ndarray]) -> list[Evidence]:
    if not poses:
        return []
    space, own_space = target.free_space, source.free_space  # Computed here, not once in each thread.
    jobs = [partial(_tally, source, target, space, pose, _SAMPLE) for pose in poses]
    if own_space is not UNKNOWN:
        count = int(np.clip(_SAMPLE * len(target) / len(source) / 2, _SAMPLE, _LARGEST_SAMPLE))
        jobs += [partial(_tally, target, source, own_space, inverse(pose), count) for pose in poses]
    forward, backward = np.split(np.array(together(*jobs)), [len(poses)])

    supports, directions = np.linalg.eigh(forward[:, _AGREEING])
    supports, weakest = np.maximum(supports[:, 0], 0.0), directions[:, :, 0]
    overlaps = supports / (np.einsum('pi,pij,pj->p', weakest, forward[:, _ALL], weakest) + 1e-9)

    witnessed = forward * (space is not UNKNOWN)
    if len(backward):
        rotations = np.array(poses)[:, None, :3, :3]
        witnessed += rotations.swapaxes(2, 3) @ backward @ rotations
    checked = witnessed[:, _SEEN_THROUGH] + witnessed[:, _TOUCHING] + np.eye(3)
    conflicts = np.linalg.eigvals(np.linalg.solve(checked, witnessed[:, _SEEN_THROUGH])).real.max(axis=1)
    return list(map(Evidence, poses, supports.tolist(), overlaps.tolist(), conflicts.tolist()))


def _tally(moved: Scan, fixed: Scan, space: FreeSpace, pose: np.ndarray, count: int) -> np.ndarray:
    """Sums of n n' over each class of the moved scan's points, in its own axes."""
    rows = moved.surface.sample(count)
    sums = _sum_facings(moved.surface.arrays, rows, pose, fixed.surface.arrays, space)
    return sums * (len(moved) / len(rows))


@vectorised
def _sum_facings(
    own: Arrays, sample: np.ndarray, pose: np.ndarray, other: Arrays, space: FreeSpace
) -> np.ndarray:
    own_tree, normals, reliability, _ = own
    tree, other_normals, other_reliability, _ = other
    points, others = own_tree.points, tree.points
    sums, stack = np.zeros((4, 3, 3)), new_stack()
    for i in sample:
        weight = float(reliability[i])
        if weight == 0:
            continue
        x, y, z = turn(pose, points, i)
        x, y, z = x + pose[0, 3], y + pose[1, 3], z + pose[2, 3]
        normal = normals[i, 0], normals[i, 1], normals[i, 2]
        _add(sums, _ALL, normal, weight)
        j = closest(tree, x, y, z, TOUCHING, stack)
        if j >= 0:
            sx, sy, sz = turn(pose, normals, i)
            nx, ny, nz = other_normals[j, 0], other_normals[j, 1], other_normals[j, 2]
            error = nx * (x - others[j, 0]) + ny * (y - others[j, 1]) + nz * (z - others[j, 2])
            _add(sums, _TOUCHING, normal, weight)
            if abs(error) < _ON_PLANE and abs(nx * sx + ny * sy + nz * sz) > _SAME_FACING:
                _add(sums, _AGREEING, normal, weight * other_reliability[j])
        elif is_free(space, x, y, z):
            _add(sums, _SEEN_THROUGH, normal, weight)
    return sums


@inlined
def _add(sums: np.ndarray, kind: int, normal: tuple[float, float, float], weight: float) -> None:
    for a in range(3):
        for b in range(3):
            sums[kind, a, b] += weight * normal[a] * normal[b]
