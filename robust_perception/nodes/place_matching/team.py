"""What a place node says to its team: its odometry as edges, and its keyframes."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import Link
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.fields import frame_name, pose_of
from robust_perception.io.messages.point_cloud2 import decode_fields, encode_fields
from robust_perception.limits import check_count
from robust_perception.nodes.qos import EDGES
from robust_perception.nodes.ros_messages import ros
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.map.keyframes import Keyframe
from robust_perception.slam.places.keyframe_selection import Part, QueryScan
from robust_perception.slam.places.odometry_history import OdometryHistory

# Latched, so that a robot that starts later gets them all.
KEYFRAMES = QoSProfile(depth=10_000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# Those of PCL's PointWithViewpoint.
_FIELDS = 'x', 'y', 'z', 'vp_x', 'vp_y', 'vp_z'
_MOST_RECENT = 1000


class Outbox:
    """Edges wait here until someone listens, since `loop_closure` may start later or be out of reach.

    Any thread may add and send.
    """

    def __init__(self, publisher: Any) -> None:
        self._publisher, self._sending = publisher, threading.Lock()
        self.waiting: deque[Edge] = deque(maxlen=EDGES.depth)

    def send(self) -> None:
        with self._sending:
            while self.waiting and self._publisher.get_subscription_count():
                self._publisher.publish(ros.edge(self.waiting.popleft()))


class Team:
    def __init__(self, advertise: Callable[..., Any]) -> None:
        self.steps = Outbox(advertise(Odometry, 'odometry_edges', EDGES))
        self.tf = advertise(TFMessage, '/tf', 100)
        self._keyframes = advertise(PointCloud2, 'keyframes', KEYFRAMES)
        self._recent: deque[tuple[str, np.ndarray, Part]] = deque(maxlen=_MOST_RECENT)

    def follow(self, query: QueryScan) -> None:
        if query.step:
            self.steps.waiting.append(query.step)
        self._recent.append((query.key, query.visit.pose, (query.run, query.visit.part)))

    def share(self, keyframe: Keyframe, stamp: int) -> None:
        points = transform(keyframe.base_from_points, keyframe.points)
        rows = np.hstack([points, np.broadcast_to(keyframe.base_from_points[:3, 3], points.shape)])
        columns = dict(zip(_FIELDS, rows.astype(np.float32).T, strict=True))
        self._keyframes.publish(encode_fields(columns, ros.header(stamp, keyframe.key)))

    def link(
        self, frame: str, poses: dict[str, np.ndarray], odometry: OdometryHistory, part: Part | None
    ) -> Link | None:
        """Map to odom, at the newest pose of this part of the odometry that is on the map."""
        for key, reckoned, own_part in reversed(self._recent.copy()):  # Another thread may add to it.
            if own_part == part and key in poses and odometry.frame not in ('', frame):
                return Link(frame, odometry.frame, poses[key] @ inverse(reckoned) @ odometry.stream.from_own)
        return None


def keyframe_in(message: PointCloud2) -> Keyframe:
    check_count('its key', len(message.header.frame_id), 'characters')
    check_count('it', message.width * message.height, 'keyframe points')
    rows = decode_fields(message, _FIELDS)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if refusal := too_few_points(rows, 'keyframe'):
        raise InputError(refusal.reason)
    points = (rows[:, :3] - rows[0, 3:]).astype(np.float32)
    return Keyframe(message.header.frame_id, points, make_pose(None, rows[0, 3:]))


def poses_in(message: TFMessage) -> tuple[str, dict[str, np.ndarray]]:
    """Their frame, and the poses by their keys."""
    check_count('the message', len(message.transforms), 'poses')
    frame = frame_name(message.transforms[0].header.frame_id) if message.transforms else ''
    return frame, {
        each.child_frame_id: pose_of(each.transform.translation, each.transform.rotation)
        for each in message.transforms
    }
