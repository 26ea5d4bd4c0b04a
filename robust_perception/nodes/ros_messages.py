"""Arrays into ROS messages."""

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseWithCovariance,
    PoseWithCovarianceStamped,
    Quaternion,
    Transform,
    TransformStamped,
    Vector3,
)
from nav_msgs.msg import Odometry
from std_msgs.msg import ColorRGBA, Header
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.ros_libraries import quaternion_of

GREEN, RED = ColorRGBA(r=0.1, g=0.9, b=0.3, a=1.0), ColorRGBA(r=0.9, g=0.2, b=0.15, a=0.4)
WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)


def header(stamp: int, frame: str) -> Header:
    seconds, nanoseconds = divmod(stamp, SECOND)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def point(values: np.ndarray) -> Point:
    return Point(**_named(values))


def vector(values: np.ndarray) -> Vector3:
    return Vector3(**_named(values))


def quaternion(pose: np.ndarray) -> Quaternion:
    return Quaternion(**_named(quaternion_of(pose)))


def stamped_pose(
    stamp: int, frame: str, pose: np.ndarray, covariance: np.ndarray
) -> PoseWithCovarianceStamped:
    mean = Pose(position=point(pose[:3, 3]), orientation=quaternion(pose))
    stated = PoseWithCovariance(pose=mean, covariance=covariance.ravel().tolist())
    return PoseWithCovarianceStamped(header=header(stamp, frame), pose=stated)


def odometry(stamp: int, parent: str, child: str, pose: np.ndarray, covariance: np.ndarray) -> Odometry:
    """From x, y, z and a quaternion, which pass unchanged."""
    mean = Pose(position=point(pose[:3]), orientation=Quaternion(**_named(pose[3:])))
    # An array, because some releases refuse a list that holds an infinity.
    stated = PoseWithCovariance(pose=mean, covariance=np.array(covariance, float).ravel())
    return Odometry(header=header(stamp, parent), child_frame_id=child, pose=stated)


def edge(edge: Edge) -> Odometry:
    return odometry(edge.stamp, edge.first, edge.second, edge.pose, edge.ros_covariance())


def tf_message(stamp: int, parent: str, child: str, pose: np.ndarray) -> TFMessage:
    transform = Transform(translation=vector(pose[:3, 3]), rotation=quaternion(pose))
    stamped = TransformStamped(header=header(stamp, parent), child_frame_id=child, transform=transform)
    return TFMessage(transforms=[stamped])


def marker(header: Header, name: str, kind: int, count: int, size: float, colour: ColorRGBA) -> Marker:
    """Lines or dots. With no points it takes the last ones away."""
    action, scale = Marker.ADD if count else Marker.DELETE, Vector3(x=size, y=size * (kind == Marker.POINTS))
    return Marker(header=header, ns=name, type=kind, action=action, scale=scale, color=colour)


def label(header: Header, text: str, size: float) -> Marker:
    kind = Marker.TEXT_VIEW_FACING
    return Marker(header=header, ns='status', type=kind, text=text, scale=Vector3(z=size), color=WHITE)


def _named(values: np.ndarray) -> dict[str, float]:
    return dict(zip('xyzw', map(float, values), strict=False))
