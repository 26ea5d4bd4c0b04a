"""Stamps, frames and poses out of the messages of rclpy or of rosbags."""

from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose, rotation_of


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * SECOND + int(message.header.stamp.nanosec)


def frame_name(frame_id: str) -> str:
    """Without the leading slash that ROS 1 recordings carry."""
    return frame_id.lstrip('/')


def vector_of(message: Any) -> np.ndarray:
    return np.array([message.x, message.y, message.z])


def covariance_of(message: Any) -> np.ndarray:
    """Of the message's pose."""
    return np.array(message.pose.covariance, float).reshape(6, 6)


def row_of(pose: Any) -> np.ndarray:
    return np.array([*vector_of(pose.position), *vector_of(pose.orientation), pose.orientation.w], float)


def pose_of(position: Any, orientation: Any) -> np.ndarray:
    translation, quaternion = vector_of(position), np.append(vector_of(orientation), orientation.w)
    if not np.isfinite(translation).all():
        raise InputError(f'the position {translation} is not finite')
    if not abs(np.linalg.norm(quaternion) - 1) < 0.1:
        raise InputError(f'the quaternion {quaternion} is not of unit length')
    return make_pose(rotation_of(quaternion), translation)
