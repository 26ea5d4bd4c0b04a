"""Whether a scan bears out another's points, or saw through them. Lengths are in voxels."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import vectorised
from robust_perception.scans.kd_tree import KdTree, build_tree, closest, new_stack

# A return this near is of the same surface. A ray this near goes through, if it ends so far behind.
_SAME, PATCH, _BEHIND = 1.2, 0.7, 1.0
_WIDEST_ANGLE = 0.1


class Witness(NamedTuple):
    """A scan about its sensor."""

    rays: KdTree
    """Of unit vectors."""
    ranges: np.ndarray
    standing: KdTree
    """What is not ground."""

    @classmethod
    def of(cls, points: np.ndarray, standing: KdTree) -> 'Witness':
        ranges = np.linalg.norm(points, axis=1) + 1e-9
        rays, order = build_tree(points / ranges[:, None])
        return cls(rays, ranges[order], standing)


@vectorised
def vote(
    witness: Witness, points: np.ndarray, shift: np.ndarray, normals: np.ndarray, votes: np.ndarray
) -> None:
    """Adds 1 where it has a return too, and -1 where it saw through."""
    (rays, ranges, standing), stack = witness, new_stack()
    for i in range(len(points)):
        x, y, z = points[i, 0] + shift[0], points[i, 1] + shift[1], points[i, 2] + shift[2]
        if closest(standing, x, y, z, _SAME, stack) >= 0:
            votes[i] += 1
            continue
        distance = np.sqrt(x * x + y * y + z * z) + 1e-9
        x, y, z = x / distance, y / distance, z / distance
        # A ray that grazes a plane passes near its points, and ends far on, without going through.
        nx, ny, nz = normals[i, 0], normals[i, 1], normals[i, 2]
        facing = abs(nx * x + ny * y + nz * z) if nx or ny or nz else 1.0
        ray = closest(rays, x, y, z, min(_WIDEST_ANGLE, PATCH * facing / distance), stack)
        if ray >= 0 and (ranges[ray] - distance) * facing > _BEHIND:
            votes[i] -= 1
