"""What a place node says to its team: its odometry as edges, and its keyframes."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import Link
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.fields import frame_name, pose_of
from robust_perception.io.messages.point_cloud2 import decode_fields, encode_fields
from robust_perception.limits import check_count
from robust_perception.nodes.delivery.audience import node_of
from robust_perception.nodes.delivery.outbox import Outbox
from robust_perception.nodes.qos import LATCHED_EDGES
from robust_perception.nodes.ros_messages import ros
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.topic_watch import is_latched
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.keys import identity_of
from robust_perception.slam.map.keyframes import Keyframe
from robust_perception.slam.places.keyframe_selection import Part, QueryScan
from robust_perception.slam.places.odometry_history import OdometryHistory

# Latched, so that a robot that starts later gets them all.
KEYFRAMES, MOST_KEYFRAMES = LATCHED_EDGES, 10_000
# Those of PCL's PointWithViewpoint.
_FIELDS = 'x', 'y', 'z', 'vp_x', 'vp_y', 'vp_z'
_MOST_RECENT = 1000


class EdgeOutput:
    """A team's `loop_closure` may start late or again, and then gets every edge."""

    def __init__(self, node: SolverNode[Any], topic: str) -> None:
        # It is known by where its poses come from. A recorder or an echo gets no edge that was heard before.
        server = node.resolve_topic_name('loop_closure/poses').rpartition('/')[0]

        def is_server(endpoint: Any) -> bool:
            return bool(node.settings.robot) and node_of(endpoint) == server

        self._outbox = Outbox(node, Odometry, [topic], ros.edge, is_server)

    def send(self, edges: Iterable[Edge]) -> None:
        self._outbox.put((identity_of(each), 0, each) for each in edges)


class Team:
    def __init__(self, node: SolverNode[Any]) -> None:
        self._steps = EdgeOutput(node, 'odometry_edges')
        self.tf = node.output(TFMessage, '/tf', 100)
        self._keyframes = Outbox(
            node,
            PointCloud2,
            ['keyframes'],
            keyframe_message,
            lambda each: is_latched(each.qos_profile) and node_of(each) != node.get_fully_qualified_name(),
            qos=KEYFRAMES,
            most=MOST_KEYFRAMES,
        )
        self._recent: deque[tuple[str, np.ndarray, Part]] = deque(maxlen=_MOST_RECENT)

    def follow(self, query: QueryScan) -> None:
        if query.step:
            self._steps.send([query.step])
        self._recent.append((query.key, query.visit.pose, (query.run, query.visit.part)))

    def share(self, keyframe: Keyframe, stamp: int) -> None:
        self._keyframes.put([(keyframe.key, 0, (keyframe, stamp))])

    def link(
        self, frame: str, poses: dict[str, np.ndarray], odometry: OdometryHistory, part: Part | None
    ) -> Link | None:
        """Map to odom, at the newest pose of this part of the odometry that is on the map."""
        for key, reckoned, own_part in reversed(self._recent.copy()):  # Another thread may add to it.
            if own_part == part and key in poses and odometry.frame not in ('', frame):
                return Link(frame, odometry.frame, poses[key] @ inverse(reckoned) @ odometry.stream.from_own)
        return None


def keyframe_message(stamped: tuple[Keyframe, int]) -> PointCloud2:
    keyframe, stamp = stamped
    points = transform(keyframe.base_from_points, keyframe.points)
    rows = np.hstack([points, np.broadcast_to(keyframe.base_from_points[:3, 3], points.shape)])
    columns = dict(zip(_FIELDS, rows.astype(np.float32).T, strict=True))
    return encode_fields(columns, ros.header(stamp, keyframe.key))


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
