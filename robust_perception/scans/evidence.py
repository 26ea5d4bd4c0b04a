"""What the geometry says for and against a pose. Lengths are in voxels.

Surfaces count by the way they face. The ground or one long wall fits many poses, so a pose is only
as good as its agreement in the direction where it has least.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import in_chunks, kernel
from robust_perception.geometry.poses import inverse
from robust_perception.scans.free_space import UNKNOWN, FreeSpace, is_free
from robust_perception.scans.kd_tree import KdTree, new_stack, search
from robust_perception.scans.refinement import turn
from robust_perception.scans.scan import Scan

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
    spaces = source.free_space, target.free_space  # Computed here, not once in each thread.
    if not poses:
        return []
    return in_chunks(lambda start, _: _weigh(source, target, spaces, poses[start]), len(poses), 1)


def _weigh(source: Scan, target: Scan, spaces: tuple[FreeSpace, FreeSpace], pose: np.ndarray) -> Evidence:
    forward = _tally(source, target, spaces[1], pose, _SAMPLE)
    supports, directions = np.linalg.eigh(forward[_AGREEING])
    overlap = supports[0] / (directions[:, 0] @ forward[_ALL] @ directions[:, 0] + 1e-9)

    witnessed = np.zeros_like(forward) if spaces[1] is UNKNOWN else forward
    if spaces[0] is not UNKNOWN:
        count = int(np.clip(_SAMPLE * len(target) / len(source) / 2, _SAMPLE, _LARGEST_SAMPLE))
        witnessed = (
            witnessed
            + pose[:3, :3].T @ _tally(target, source, spaces[0], inverse(pose), count) @ pose[:3, :3]
        )
    checked = witnessed[_SEEN_THROUGH] + witnessed[_TOUCHING] + np.eye(3)
    conflict = np.linalg.eigvals(np.linalg.solve(checked, witnessed[_SEEN_THROUGH])).real.max()
    return Evidence(pose, max(0.0, float(supports[0])), max(0.0, float(overlap)), float(conflict))


def _tally(moved: Scan, fixed: Scan, space: FreeSpace, pose: np.ndarray, count: int) -> np.ndarray:
    """Sums of n n' over each class of the moved scan's points, in its own axes."""
    own, other, rows = moved.surface, fixed.surface, moved.surface.sample(count)
    sums = _sum_facings(
        own.points,
        own.normals,
        own.reliability,
        rows,
        pose,
        other.tree,
        other.normals,
        other.reliability,
        space,
    )
    return sums * (len(moved) / len(rows))


@kernel
def _sum_facings(
    points: np.ndarray,
    normals: np.ndarray,
    reliability: np.ndarray,
    sample: np.ndarray,
    pose: np.ndarray,
    tree: KdTree,
    other_normals: np.ndarray,
    other_reliability: np.ndarray,
    space: FreeSpace,
) -> np.ndarray:
    rows, squares, stack = np.empty(1, np.int64), np.empty(1), new_stack()
    sums, weights, others = np.zeros((4, 3, 3)), np.zeros(4), tree.points
    for i in sample:
        x, y, z = turn(pose, points, i)
        x, y, z = x + pose[0, 3], y + pose[1, 3], z + pose[2, 3]
        weights[_ALL], weights[_AGREEING], weights[_TOUCHING], weights[_SEEN_THROUGH] = 1.0, 0.0, 0.0, 0.0
        if search(tree, (x, y, z), TOUCHING, True, rows, squares, stack):
            j = rows[0]
            sx, sy, sz = turn(pose, normals, i)
            nx, ny, nz = other_normals[j, 0], other_normals[j, 1], other_normals[j, 2]
            error = nx * (x - others[j, 0]) + ny * (y - others[j, 1]) + nz * (z - others[j, 2])
            weights[_TOUCHING] = 1.0
            if abs(error) < _ON_PLANE and abs(nx * sx + ny * sy + nz * sz) > _SAME_FACING:
                weights[_AGREEING] = other_reliability[j]
        elif is_free(space, x, y, z):
            weights[_SEEN_THROUGH] = 1.0
        for kind in range(4):
            for a in range(3):
                for b in range(3):
                    sums[kind, a, b] += weights[kind] * reliability[i] * normals[i, a] * normals[i, b]
    return sums
