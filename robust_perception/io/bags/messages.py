"""rosbags messages from arrays. Stamps are in nanoseconds, poses are 4x4 and covariances 6x6."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.schemas import standard_types
from robust_perception.io.graphs.loop_records import Edge, matrix_of
from robust_perception.io.messages.ros_libraries import quaternion_of
from robust_perception.io.records import AXES

_FLOAT32 = 7


def odometry(
    stamp: int,
    parent: str,
    child: str,
    pose: np.ndarray,
    covariance: np.ndarray,
    twist: Sequence[float] | np.ndarray | None = None,
    twist_covariance: np.ndarray | None = None,
) -> Any:
    """`twist` is the linear velocity, then the angular."""
    rates = np.zeros(6) if twist is None else np.reshape(twist, 6)
    motion = _make('geometry_msgs/Twist', _vector('Vector3', rates[:3]), _vector('Vector3', rates[3:]))
    spread = _flat(np.zeros(36) if twist_covariance is None else twist_covariance)
    velocity = _make('geometry_msgs/TwistWithCovariance', motion, spread)
    return _make('nav_msgs/Odometry', _header(stamp, parent), child, _uncertain(pose, covariance), velocity)


def edge(edge: Edge) -> Any:
    return odometry(edge.stamp, edge.first, edge.second, matrix_of(edge.pose), edge.ros_covariance())


def pose_with_covariance(stamp: int, frame: str, pose: np.ndarray, covariance: np.ndarray) -> Any:
    stated = _uncertain(pose, covariance)
    return _make('geometry_msgs/PoseWithCovarianceStamped', _header(stamp, frame), stated)


def path(
    stamp: int, frame: str, stamps: Sequence[int] | np.ndarray, poses: Sequence[np.ndarray] | np.ndarray
) -> Any:
    stamped = [
        _make('geometry_msgs/PoseStamped', _header(time, frame), _pose(pose))
        for time, pose in zip(stamps, poses, strict=True)
    ]
    return _make('nav_msgs/Path', _header(stamp, frame), stamped)


def cloud(stamp: int, frame: str, points: np.ndarray) -> Any:
    """An unorganised cloud of float32 x, y and z."""
    if np.ndim(points) != 2 or np.shape(points)[1] != 3:
        raise InputError(f'points must have shape (N, 3), not {np.shape(points)}')
    with np.errstate(over='ignore', invalid='ignore'):
        packed = np.array(points, '<f4', order='C')
    return _make(
        'sensor_msgs/PointCloud2',
        header=_header(stamp, frame),
        height=1,
        width=len(packed),
        fields=[_make('sensor_msgs/PointField', name, 4 * n, _FLOAT32, 1) for n, name in enumerate(AXES)],
        is_bigendian=False,
        point_step=12,
        row_step=packed.nbytes,
        data=packed.reshape(-1).view(np.uint8),
        is_dense=bool(np.isfinite(packed).all()),
    )


def transform(stamp: int, parent: str, child: str, pose: np.ndarray) -> Any:
    """A TFMessage of one transform."""
    motion = _make('geometry_msgs/Transform', _vector('Vector3', pose[:3, 3]), _quaternion(pose))
    stamped = _make('geometry_msgs/TransformStamped', _header(stamp, parent), child, motion)
    return _make('tf2_msgs/TFMessage', [stamped])


def _make(kind: str, *values: Any, **named: Any) -> Any:
    return standard_types().types[kind.replace('/', '/msg/')](*values, **named)


def _header(stamp: int, frame: str) -> Any:
    return _make('std_msgs/Header', _make('builtin_interfaces/Time', *divmod(int(stamp), SECOND)), frame)


def _vector(kind: str, values: np.ndarray) -> Any:
    return _make(f'geometry_msgs/{kind}', *map(float, values))


def _quaternion(pose: np.ndarray) -> Any:
    return _vector('Quaternion', quaternion_of(pose))


def _pose(pose: np.ndarray) -> Any:
    return _make('geometry_msgs/Pose', _vector('Point', pose[:3, 3]), _quaternion(pose))


def _uncertain(pose: np.ndarray, covariance: np.ndarray) -> Any:
    return _make('geometry_msgs/PoseWithCovariance', _pose(pose), _flat(covariance))


def _flat(covariance: np.ndarray) -> np.ndarray:
    return np.array(covariance, float).reshape(36)
