"""Rigid poses as 4x4 matrices, and their covariances.

A pose's covariance is 6x6 over (x, y, z, and small rotations about the parent frame's fixed x, y
and z axes), as in ROS: the true pose has translation t + dt and rotation exp(dr) R.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

UP = np.array([0.0, 0.0, 1.0])


def make_pose(rotation: np.ndarray | None = None, translation: np.ndarray | None = None) -> np.ndarray:
    """A stack of rotations gives a stack of poses."""
    pose = np.zeros((4, 4) if rotation is None else (*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3], pose[..., 3, 3] = np.eye(3) if rotation is None else rotation, 1
    pose[..., :3, 3] = 0 if translation is None else translation
    return pose


def pose_values(poses: np.ndarray) -> np.ndarray:
    """(n, 4, 4) into rows of x, y, z and a quaternion."""
    if len(poses) == 0:  # Older SciPy refuses an empty stack.
        return np.empty((0, 7))
    return np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def inverse(pose: np.ndarray) -> np.ndarray:
    return make_pose(pose[:3, :3].T, -pose[:3, :3].T @ pose[:3, 3])


def transform(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    # Not `@`: BLAS would wake its threads, which then spin and slow the kernels that follow.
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
    x, y, z = factor * x, factor * y, factor * z
    return 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
        ]
    )


def turn_of(rotation: np.ndarray) -> np.ndarray:
    """The inverse of `turn_by`, for a rotation or a pose, short of a half turn."""
    (a, b, c), (d, e, f), (g, h, i) = rotation[:3, :3].tolist()
    sine = math.hypot(h - f, c - g, d - b) + 1e-30  # Twice over, as is the cosine below.
    return np.array([h - f, c - g, d - b]) * (math.atan2(sine, a + e + i - 1) / sine)


def step_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The shift and the turn, in the parent's axes as in a covariance, that lead from one pose to another."""
    return np.append(end[:3, 3] - start[:3, 3], turn_of(end[:3, :3] @ start[:3, :3].T))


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
    axis = np.cross(up, UP)
    sine = np.linalg.norm(axis)
    axis = axis / sine if sine > 1e-12 else np.array([1.0, 0.0, 0.0])
    return Rotation.from_rotvec(axis * np.arctan2(sine, up[2])).as_matrix()


def orthonormalised(pose: np.ndarray) -> np.ndarray:
    """Undo the rounding that a long chain of products builds up."""
    rotation = pose[:3, :3]
    return make_pose(1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation, pose[:3, 3])


def pose_error(pose: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The distance and the angle in degrees between two poses."""
    cosine = (np.trace(pose[:3, :3].T @ truth[:3, :3]) - 1) / 2
    distance = np.linalg.norm(pose[:3, 3] - truth[:3, 3])
    return float(distance), float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def motions(levers: np.ndarray) -> np.ndarray:
    """How points move, (n, 3, 6), with a shift and with a turn about the place their levers start from."""
    turns = np.cross(np.eye(3), levers[:, None]).transpose(0, 2, 1)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


def covariance_at(covariance: np.ndarray, lever: np.ndarray) -> np.ndarray:
    """The covariance of a frame fixed to the pose at `lever`, which is given in the parent's axes."""
    jacobian = np.eye(6)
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
    turn = Rotation.from_matrix(pose[:3, :3]).as_rotvec()
    return make_pose(Rotation.from_rotvec(factor * turn).as_matrix(), factor * pose[:3, 3])
