"""Rivals to a pose in a scene that repeats itself along a line or after a half turn, as aisles do.

Matches miss them: what a sensor sees depends on where it stands, so they favour whichever repeat
puts the two sensors closest. Lengths are in voxels.
"""

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.scans.evidence import TOUCHING
from robust_perception.scans.surface import Surface

_RIVALS = 2
_FACING = 0.8
_SOURCE_POINTS, _PARTNERS = 200, 24
# Any nearer, and a slid pose would only converge back.
_SHORTEST, _LONGEST = 6, 200
_SHIFTS = np.arange(-_LONGEST, _LONGEST + 1)


def slid_poses(source: Surface, target: Surface, pose: np.ndarray) -> list[np.ndarray]:
    """The pose, slid along a direction that few surfaces face, to where most of those meet again."""
    # Two directions, because a sensor with few beams sees less of the floor than of anything else.
    return _slide(source, target, pose, _axes(source), 2, _RIVALS, _SHORTEST)


def half_turned_poses(source: Surface, target: Surface, pose: np.ndarray, up: np.ndarray) -> list[np.ndarray]:
    """The pose, turned round about up, then slid until the sides meet, and then until the ends do."""
    axes = _axes(source)
    vertical = int(np.argmax(np.abs(axes @ up)))
    along, across = np.delete(axes, vertical, axis=0)
    turned = pose @ make_pose(2 * np.outer(up, up) - np.eye(3))
    return [
        placed
        for centred in _slide(source, target, turned, np.array([across, along, axes[vertical]]), 1, 1, 0)
        for placed in _slide(
            source, target, centred, np.array([along, across, axes[vertical]]), 1, _RIVALS, 0
        )
    ]


def _axes(surface: Surface) -> np.ndarray:
    """Rows from the direction that fewest surfaces face to the one that most do."""
    normals = surface.normals[surface.flat]
    return np.linalg.eigh(np.einsum('ni,nj->ij', normals, normals))[1].T


def _slide(
    source: Surface,
    target: Surface,
    pose: np.ndarray,
    axes: np.ndarray,
    tried: int,
    count: int,
    shortest: int,
) -> list[np.ndarray]:
    """Up to `count` best slides along any of the first `tried` axes."""
    frames = [make_pose(np.roll(axes, -index, axis=0)) for index in range(tried)]
    votes = np.array([_votes(_facing(source, to), _facing(target, to @ inverse(pose))) for to in frames])
    votes[:, np.abs(_SHIFTS) < shortest] = 0
    poses: list[np.ndarray] = []
    while len(poses) < count and votes.any():
        axis, column = divmod(int(np.argmax(votes)), len(_SHIFTS))
        votes[axis, np.abs(_SHIFTS - _SHIFTS[column]) < _SHORTEST] = 0
        poses.append(pose @ make_pose(None, _SHIFTS[column] * axes[axis]))
    return poses


def _votes(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each shift along the first axis, the share of `own` that it brings onto `other`."""
    if not len(own) or not len(other):
        return np.zeros(len(_SHIFTS))
    own = own[:: 1 + len(own) // _SOURCE_POINTS]
    tree = cKDTree(other[:, 1:], balanced_tree=False)
    distances, partners = tree.query(own[:, 1:], _PARTNERS, distance_upper_bound=TOUCHING)
    rows, ranks = np.nonzero(np.isfinite(distances))
    offsets = np.round(other[partners[rows, ranks], 0] - own[rows, 0])
    near = np.abs(offsets) <= _LONGEST
    met = np.zeros((len(own), len(_SHIFTS)), bool)
    met[rows[near], offsets[near].astype(int) + _LONGEST] = True
    return np.convolve(met.mean(axis=0), [1, 2, 1], 'same')


def _facing(surface: Surface, to_axes: np.ndarray) -> np.ndarray:
    """The points that face the first axis, in those axes."""
    facing = np.abs(np.einsum('ij,j', surface.normals, to_axes[0, :3])) > _FACING
    return transform(to_axes, surface.points[facing & (surface.reliability > 0.5)])
