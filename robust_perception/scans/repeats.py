"""Rivals to a pose in a scene that repeats itself along a line or after a half turn, as aisles do.

Matches miss them: what a sensor sees depends on where it stands, so they favour whichever repeat
puts the two sensors closest. Lengths are in voxels.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.scans.evidence import TOUCHING
from robust_perception.scans.refinement import turn
from robust_perception.scans.surface import Surface

_SLIDES, _HALF_TURNS = 3, 2
_FACING = 0.8
_SOURCE_POINTS = 200
# Any nearer, and a slid pose would only converge back.
_SHORTEST, _LONGEST = 6, 200
_SHIFTS = np.arange(-_LONGEST, _LONGEST + 1)


def slid_poses(source: Surface, target: Surface, pose: np.ndarray) -> list[np.ndarray]:
    """The pose, slid along a direction that few surfaces face, to where most of those meet again."""
    # Two directions, because a sensor with few beams sees less of the floor than of anything else.
    axes = _axes(source)
    return _slide(source, target, pose, [axes, np.roll(axes, -1, axis=0)], _SLIDES, _SHORTEST)


def half_turned_poses(source: Surface, target: Surface, pose: np.ndarray, up: np.ndarray) -> list[np.ndarray]:
    """The pose, turned round about up, then slid until the sides meet, and then until the ends do."""
    axes = _axes(source)
    vertical = int(np.argmax(np.abs(axes @ up)))
    along, across = np.delete(axes, vertical, axis=0)
    turned = pose @ make_pose(2 * np.outer(up, up) - np.eye(3))
    sideways, lengthways = np.array([[across, along, axes[vertical]], [along, across, axes[vertical]]])
    centred = _slide(source, target, turned, [sideways], 1, 0)
    return _slide(source, target, centred[0], [lengthways], _HALF_TURNS, 0) if centred else []


def _axes(surface: Surface) -> np.ndarray:
    """Rows from the direction that fewest surfaces face to the one that most do."""
    return np.linalg.eigh(surface.facing)[1].T


def _slide(
    source: Surface, target: Surface, pose: np.ndarray, frames: list[np.ndarray], count: int, shortest: int
) -> list[np.ndarray]:
    """Up to `count` best slides along the first axis of any of the frames."""
    votes = np.array([_votes(source, target, make_pose(axes), pose) for axes in frames])
    votes[:, np.abs(_SHIFTS) < shortest] = 0
    poses: list[np.ndarray] = []
    while len(poses) < count and votes.any():
        frame, column = divmod(int(np.argmax(votes)), len(_SHIFTS))
        votes[frame, np.abs(_SHIFTS - _SHIFTS[column]) < _SHORTEST] = 0
        poses.append(pose @ make_pose(None, _SHIFTS[column] * frames[frame][0]))
    return poses


def _votes(source: Surface, target: Surface, to_axes: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """For each shift along the first axis, the share of the source's voters that then meet the target's."""
    own, other = (
        _voters(each.points, each.normals, each.reliability, each.salience > each.salience.mean(), axes)
        for each, axes in ((source, to_axes), (target, to_axes @ inverse(pose)))
    )
    own, other = own[:: 1 + len(own) // _SOURCE_POINTS].copy(), other[np.argsort(other[:, 1])]
    starts = np.searchsorted(other[:, 1], own[:, 1] - TOUCHING)
    return np.convolve(_meetings(own, other, starts) / max(1, len(own)), [1, 2, 1], 'same')


@kernel
def _voters(
    points: np.ndarray, normals: np.ndarray, reliability: np.ndarray, salient: np.ndarray, to_axes: np.ndarray
) -> np.ndarray:
    """The points that face the first axis, and the salient ones, in those axes.

    Sensors on either side of a pillar share none of its ends, but they do share its side.
    """
    facing, count = np.empty_like(points), 0
    for i in range(len(points)):
        if (salient[i] or abs(turn(to_axes, normals, i)[0]) > _FACING) and reliability[i] > 0.5:
            for axis, coordinate in enumerate(turn(to_axes, points, i)):
                facing[count, axis] = coordinate + to_axes[axis, 3]
            count += 1
    return facing[:count]


@kernel
def _meetings(own: np.ndarray, other: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """How many of `own` each shift brings onto `other`, which is sorted along the second axis."""
    counts, last_voter = np.zeros(2 * _LONGEST + 1), np.full(2 * _LONGEST + 1, -1)
    for i in range(len(own)):
        for j in range(starts[i], len(other)):
            along, y, z = other[j, 0] - own[i, 0], other[j, 1] - own[i, 1], other[j, 2] - own[i, 2]
            if y > TOUCHING:
                break
            if y * y + z * z < TOUCHING**2 and abs(along) < _LONGEST:
                shift = round(along) + _LONGEST
                counts[shift] += last_voter[shift] != i
                last_voter[shift] = i
    return counts
