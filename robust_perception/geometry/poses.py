"""Rigid poses as 4x4 matrices, and their covariances.

A pose's covariance is 6x6 over (x, y, z, and small rotations about the parent frame's fixed x, y
and z axes), as in ROS: the true pose has translation t + dt and rotation exp(dr) R.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

UP = np.array([0.0, 0.0, 1.0])
_MANY_POINTS = 200
_ORIGIN, _IDENTITY = np.eye(4), np.eye(6)


def make_pose(rotation: np.ndarray | None = None, translation: np.ndarray | None = None) -> np.ndarray:
    """A stack of rotations gives a stack of poses."""
    if rotation is None or rotation.ndim == 2:
        pose = _ORIGIN.copy()
    else:
        pose = np.tile(_ORIGIN, (*rotation.shape[:-2], 1, 1))
    if rotation is not None:
        pose[..., :3, :3] = rotation
    if translation is not None:
        pose[..., :3, 3] = translation
    return pose


def pose_values(poses: np.ndarray) -> np.ndarray:
    """(n, 4, 4) into rows of x, y, z and a quaternion."""
    if len(poses) < 2:  # Older SciPy refuses an empty stack.
        return np.array([[*each[:3, 3].tolist(), *quaternion_by(each)] for each in poses]).reshape(-1, 7)
    return np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def inverse(pose: np.ndarray) -> np.ndarray:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = pose.tolist()
    u, v, w = a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z
    return np.array([a, d, g, -u, b, e, h, -v, c, f, i, -w, 0.0, 0.0, 0.0, 1.0]).reshape(4, 4)


def transform(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    # Not `@`: BLAS would wake its threads, which then spin and slow the kernels that follow.
    if np.ndim(points) == 2 and len(points) > _MANY_POINTS:  # By columns its inner loop is the long one.
        moved = np.einsum('ij,jn->in', pose[:3, :3], np.ascontiguousarray(np.transpose(points)))
        moved = moved + pose[:3, 3:]
        return np.ascontiguousarray(moved.T)
    return np.einsum('...j,ij->...i', points, pose[:3, :3]) + pose[:3, 3]


def yaw_rotation(yaw: float) -> np.ndarray:
    """Anticlockwise about z."""
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def turn_by(vector: np.ndarray) -> np.ndarray:
    """The rotation about a vector by its length. Several times faster than scipy's for a single one."""
    x, y, z = vector.tolist()
    angle = math.hypot(x, y, z) or 1e-30
    factor, w = math.sin(angle / 2) / angle, math.cos(angle / 2)
    return rotation_by(factor * x, factor * y, factor * z, w)


def rotation_by(x: float, y: float, z: float, w: float) -> np.ndarray:
    """Of a quaternion of any length but 0."""
    s = 2 / (x * x + y * y + z * z + w * w)
    first = 1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)
    second = s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)
    third = s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)
    return np.array(first + second + third).reshape(3, 3)


def quaternion_by(rotation: np.ndarray) -> tuple[float, float, float, float]:
    """Of a rotation or a pose, with w not negative. Shepperd's method, since scipy's is slow for one."""
    (a, b, c), (d, e, f), (g, h, i) = rotation[:3, :3].tolist()
    _, x, y, z, w = max(
        (a + e + i, h - f, c - g, d - b, 1 + a + e + i),
        (a, 1 + a - e - i, b + d, c + g, h - f),
        (e, b + d, 1 - a + e - i, f + h, c - g),
        (i, c + g, f + h, 1 - a - e + i, d - b),
    )
    length = math.copysign(math.hypot(x, y, z, w), w)
    return x / length, y / length, z / length, w / length


def rotation_of(quaternion: np.ndarray) -> np.ndarray:
    return rotation_by(*np.asarray(quaternion, float).tolist())


def quaternion_of(pose: np.ndarray) -> np.ndarray:
    """As x, y, z, w, with w not negative."""
    return np.array(quaternion_by(pose))


def turn_of(rotation: np.ndarray) -> np.ndarray:
    """The inverse of `turn_by`, for a rotation or a pose, short of a half turn."""
    (a, b, c), (d, e, f), (g, h, i) = rotation[:3, :3].tolist()
    sine = math.hypot(h - f, c - g, d - b) + 1e-30  # Twice over, as is the cosine below.
    return np.array([h - f, c - g, d - b]) * (math.atan2(sine, a + e + i - 1) / sine)


def step_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The shift and the turn, in the parent's axes as in a covariance, that lead from one pose to another."""
    return np.concatenate((end[:3, 3] - start[:3, 3], turn_of(end[:3, :3] @ start[:3, :3].T)))


def stepped(pose: np.ndarray, step: np.ndarray) -> np.ndarray:
    return make_pose(turn_by(step[3:]) @ pose[:3, :3], pose[:3, 3] + step[:3])


def nearest_rotation(matrices: np.ndarray) -> np.ndarray:
    """Of one 3x3 matrix, or of each in a stack."""
    left, _, right = np.linalg.svd(matrices)
    nearest = left @ right
    if (mirrored := np.linalg.det(nearest) < 0).any():
        nearest -= 2 * mirrored[..., None, None] * left[..., 2:] * right[..., 2:, :]
    return nearest


def nearest_yaw(matrices: np.ndarray) -> np.ndarray:
    """As `nearest_rotation`, among the rotations about z."""
    yaw = np.arctan2(matrices[..., 1, 0] - matrices[..., 0, 1], matrices[..., 0, 0] + matrices[..., 1, 1])
    rotations = np.zeros((*matrices.shape[:-2], 3, 3))
    rotations[..., 0, 0] = rotations[..., 1, 1] = np.cos(yaw)
    rotations[..., 1, 0], rotations[..., 0, 1], rotations[..., 2, 2] = np.sin(yaw), -np.sin(yaw), 1
    return rotations


def levelling_rotation(up: np.ndarray) -> np.ndarray:
    """The smallest rotation that turns the direction `up` onto z."""
    x, y, z = np.asarray(up, float).tolist()
    sine = math.hypot(x, y)
    axis = np.array([y / sine, -x / sine, 0.0] if sine > 1e-12 else [1.0, 0.0, 0.0])
    return turn_by(axis * math.atan2(sine, z))


def orthonormalised(pose: np.ndarray) -> np.ndarray:
    """Undo the rounding that a long chain of products builds up."""
    rotation = pose[:3, :3]
    return make_pose(1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation, pose[:3, 3])


def pose_error(pose: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The distance and the angle in degrees between two poses."""
    cosine = (float(np.vdot(pose[:3, :3], truth[:3, :3])) - 1) / 2
    distance = math.dist(pose[:3, 3].tolist(), truth[:3, 3].tolist())
    return distance, math.degrees(math.acos(min(max(cosine, -1.0), 1.0)))


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def motions(levers: np.ndarray) -> np.ndarray:
    """How points move, (n, 3, 6), with a shift and with a turn about the place their levers start from."""
    turns = np.cross(np.eye(3), levers[:, None]).transpose(0, 2, 1)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


def covariance_at(covariance: np.ndarray, lever: np.ndarray) -> np.ndarray:
    """The covariance of a frame fixed to the pose at `lever`, which is given in the parent's axes."""
    jacobian = _IDENTITY.copy()
    jacobian[:3, 3:] = -cross_matrix(lever)
    return _propagate(jacobian, covariance)


def rotated_covariance(covariance: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """The covariance in the axes of another parent frame."""
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3] = jacobian[3:, 3:] = rotation
    return _propagate(jacobian, covariance)


def _propagate(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    result = jacobian @ covariance @ jacobian.T
    return (result + result.T) / 2


def scaled(pose: np.ndarray, factor: float) -> np.ndarray:
    """A share, or a multiple, of a small motion."""
    x, y, z, w = quaternion_by(pose)
    sine = math.hypot(x, y, z) or 1e-30
    half = factor * math.atan2(sine, w)
    share = math.sin(half) / sine
    return make_pose(rotation_by(share * x, share * y, share * z, math.cos(half)), factor * pose[:3, 3])
