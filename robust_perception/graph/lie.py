"""Rigid motions inside kernels, as tuples, which stay in registers.

A twist is (x, y, z, rotation vector). `PLANAR` and `SPATIAL` pick the axes in use.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph.linear.blocks import Index
from robust_perception.problems.algebra import Vector, cross, dot

# The columns of its matrix: three axes and the position.
Pose = tuple[Vector, Vector, Vector, Vector]

PLANAR, SPATIAL = np.array([0, 1, 5]), np.arange(6)
# Below this angle the closed forms lose more digits than their series do.
SMALL_ANGLE = 0.02


def axes_of(size: int) -> np.ndarray:
    return PLANAR if size == len(PLANAR) else SPATIAL


def adjoints(poses: np.ndarray) -> np.ndarray:
    """(n, 6, 6): `adjoint` of each, outside a kernel."""
    matrices, turns = np.zeros((len(poses), 6, 6)), poses[:, :3, :3]
    matrices[:, :3, :3] = matrices[:, 3:, 3:] = turns
    matrices[:, :3, 3:] = np.cross(poses[:, :3, 3:], turns, axis=1)
    return matrices


@kernel
def load(poses: np.ndarray, k: int) -> Pose:
    return (
        (poses[k, 0, 0], poses[k, 1, 0], poses[k, 2, 0]),
        (poses[k, 0, 1], poses[k, 1, 1], poses[k, 2, 1]),
        (poses[k, 0, 2], poses[k, 1, 2], poses[k, 2, 2]),
        (poses[k, 0, 3], poses[k, 1, 3], poses[k, 2, 3]),
    )


@kernel
def store(poses: np.ndarray, k: int, pose: Pose) -> None:
    for b in range(4):
        poses[k, 0, b], poses[k, 1, b], poses[k, 2, b] = pose[b]
        poses[k, 3, b] = b == 3


@kernel
def _plus(u: Vector, factor: float, v: Vector) -> Vector:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@kernel
def _outwards(pose: Pose, v: Vector) -> Vector:
    x = pose[0]
    return _plus(_plus((v[0] * x[0], v[0] * x[1], v[0] * x[2]), v[1], pose[1]), v[2], pose[2])


@kernel
def _inwards(pose: Pose, v: Vector) -> Vector:
    return dot(pose[0], v), dot(pose[1], v), dot(pose[2], v)


@kernel
def compose(first: Pose, second: Pose) -> Pose:
    x, y, z, place = second
    place = _plus(first[3], 1.0, _outwards(first, place))
    return _outwards(first, x), _outwards(first, y), _outwards(first, z), place


@kernel
def between(first: Pose, second: Pose) -> Pose:
    """The second pose in the frame of the first."""
    x, y, z, place = second
    place = _inwards(first, _plus(place, -1.0, first[3]))
    return _inwards(first, x), _inwards(first, y), _inwards(first, z), place


@kernel
def inverse(pose: Pose) -> Pose:
    return between(pose, ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)))


@kernel
def reckoned(poses: np.ndarray, ends: np.ndarray, measurements: np.ndarray, edge: int) -> Pose:
    """Where an edge puts the later of its poses, from the earlier one."""
    first, second, motion = ends[edge, 0], ends[edge, 1], load(measurements, edge)
    return compose(load(poses, min(first, second)), motion if first < second else inverse(motion))


@kernel
def _turned(v: Vector, turn: Vector, once: float, twice: float) -> Vector:
    """The vector, plus multiples of its first and second cross product with `turn`."""
    crossed = cross(turn, v)
    return _plus(_plus(v, once, crossed), twice, cross(turn, crossed))


@kernel
def small_arctangent(tangent: float) -> float:
    """Exact to rounding below `SMALL_ANGLE`, where most edges' errors are, and several times as fast."""
    squared = tangent**2
    return tangent * (1 - squared * (1 / 3 - squared * (1 / 5 - squared * (1 / 7 - squared * (1 / 9)))))


@kernel
def logarithm(pose: Pose) -> tuple[Vector, Vector, float]:
    """The twist's shift and turn, and half the angle over its tangent."""
    x, y, z, place = pose
    trace = x[0] + y[1] + z[2]
    axis, w = (y[2] - z[1], z[0] - x[2], x[1] - y[0]), 1 + trace
    if trace < 0:  # Near a half turn, the quaternion is read from its largest component's column.
        if x[0] >= max(y[1], z[2]):
            axis, w = (2 * x[0] + 1 - trace, x[1] + y[0], x[2] + z[0]), axis[0]
        elif y[1] >= z[2]:
            axis, w = (x[1] + y[0], 2 * y[1] + 1 - trace, y[2] + z[1]), axis[1]
        else:
            axis, w = (x[2] + z[0], y[2] + z[1], 2 * z[2] + 1 - trace), axis[2]
    length = max(np.sqrt(dot(axis, axis)), 1e-100)
    tangent = length / abs(w)
    angle = 2 * (small_arctangent(tangent) if tangent < SMALL_ANGLE else np.arctan(tangent))
    turn = _plus((0.0, 0.0, 0.0), (angle if w >= 0 else -angle) / length, axis)
    ratio = angle / 2 * abs(w) / length
    second = 1 / 12 + angle**2 / 720 if angle < SMALL_ANGLE else (1 - ratio) / angle**2
    return _turned(place, turn, -0.5, second), turn, ratio


@kernel
def exponential(shift: Vector, turn: Vector) -> Pose:
    squared = dot(turn, turn)
    if squared < SMALL_ANGLE**2:
        versine = 1 / 2 - squared * (1 / 24 - squared * (1 / 720))
        third = 1 / 6 - squared * (1 / 120 - squared * (1 / 5040))
    else:
        angle = np.sqrt(squared)
        versine, third = 2 * np.sin(angle / 2) ** 2 / squared, (1 - np.sin(angle) / angle) / squared
    sine = 1 - squared * third
    return (
        _turned((1.0, 0.0, 0.0), turn, sine, versine),
        _turned((0.0, 1.0, 0.0), turn, sine, versine),
        _turned((0.0, 0.0, 1.0), turn, sine, versine),
        _turned(shift, turn, versine, third),
    )


@kernel
def adjoint(pose: Pose, matrices: np.ndarray, k: Index) -> None:
    """Writes the matrix that carries a twist from the pose's own frame to its parent's."""
    x, y, _, place = pose
    if matrices.shape[1] == 3:
        matrices[k, 0, 0], matrices[k, 0, 1], matrices[k, 0, 2] = x[0], y[0], place[1]
        matrices[k, 1, 0], matrices[k, 1, 1], matrices[k, 1, 2] = x[1], y[1], -place[0]
        matrices[k, 2, 0], matrices[k, 2, 1], matrices[k, 2, 2] = 0.0, 0.0, 1.0
        return
    for b in range(3):
        _write_columns(matrices, k, b, pose[b], cross(place, pose[b]))


@kernel
def _write_columns(matrices: np.ndarray, k: Index, b: int, diagonal: Vector, corner: Vector) -> None:
    """Column `b` of each block of [[D, C], [0, D]]."""
    for a in range(3):
        matrices[k, a, b] = matrices[k, a + 3, b + 3] = diagonal[a]
        matrices[k, a, b + 3], matrices[k, a + 3, b] = corner[a], 0.0


@kernel
def logarithm_derivative(shift: Vector, turn: Vector, ratio: float, matrices: np.ndarray, k: Index) -> None:
    """Writes the inverse right Jacobian at what `logarithm` returned.

    The rotation's is 1 + K / 2 + second K², with K the cross product. The corner is its change by the shift.
    """
    squared = dot(turn, turn)
    second, slope = 1 / 12 + squared / 720, 1 / 360 + squared / 7560
    if squared >= SMALL_ANGLE**2:
        second = (1 - ratio) / squared
        slope = (ratio**2 + ratio - 2 + squared / 4) / squared**2
    slope *= dot(shift, turn)
    for b in range(3):
        unit = (1.0 * (b == 0), 1.0 * (b == 1), 1.0 * (b == 2))
        turned, shifted = cross(turn, unit), cross(shift, unit)
        corner = cross(turn, _plus(_plus((0.0, 0.0, 0.0), slope, turned), second, shifted))
        corner = _plus(_plus(corner, 0.5, shifted), second, cross(shift, turned))
        _write_columns(matrices, k, b, _turned(unit, turn, 0.5, second), corner)
