"""Drive the nodes that solve one cloud at a time, in another process over DDS, for the demo and the tests."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import CameraInfo, JointState, PointCloud2

from robust_perception.demo.clients.node import NodeClient
from robust_perception.geometry.camera import Camera
from robust_perception.io.messages.point_cloud2 import decode_fields, encode_points
from robust_perception.nodes.ros_messages import ros


class Answer(NamedTuple):
    model: JointState
    inliers: PointCloud2
    pose: PoseWithCovarianceStamped | None

    def indices(self) -> np.ndarray:
        return decode_fields(self.inliers, ['index'])[:, 0].astype(int)


class MatchClient(NodeClient):
    outputs = 'pose', 'model', 'inliers'

    def __init__(self, ros_arguments: Sequence[str] = (), command: Sequence[str] = ()) -> None:
        super().__init__('match_estimation', ros_arguments, command)
        self.matches = self.inputs['matches'] = self.node.create_publisher(PointCloud2, 'matches', 50)
        self.models = self.collect(JointState, 'match_estimation/model')
        self.inliers = self.collect(PointCloud2, 'match_estimation/inliers')

    def answer_to(self, action: Callable[[], Any]) -> Answer | None:
        models, inliers, poses = map(len, (self.models, self.inliers, self.poses))
        if not self.is_answered_ok(action):
            return None
        posed = 'metric_scale' in self.status()
        self.wait_for(
            lambda: self.models[models:] and self.inliers[inliers:] and (self.poses[poses:] or not posed),
            'its outputs arrived',
        )
        return Answer(self.models[-1], self.inliers[-1], self.poses[-1] if posed else None)

    def solve(self, message: PointCloud2) -> Answer | None:
        return self.answer_to(lambda: self.matches.publish(message))


def camera_info(camera: Camera, frame: str) -> CameraInfo:
    return CameraInfo(
        header=ros.header(0, frame),
        distortion_model='equidistant' if camera.fisheye else 'rational_polynomial',
        d=[float(each) for each in camera.distortion],
        k=camera.matrix.ravel().tolist(),
        p=(camera.matrix @ np.eye(3, 4)).ravel().tolist(),
    )


class ScanClient(NodeClient):
    outputs = ('pose',)

    def __init__(self, ros_arguments: Sequence[str] = (), command: Sequence[str] = ()) -> None:
        super().__init__('scan_registration', ros_arguments, command)
        self.scans = self.inputs['points'] = self.node.create_publisher(PointCloud2, 'points', 50)

    def answer_to(self, action: Callable[[], Any]) -> PoseWithCovarianceStamped | None:
        poses = len(self.poses)
        if not self.is_answered_ok(action):
            return None
        return self.wait_for(lambda: self.poses[poses:], 'its pose arrived')[-1]

    def register(
        self, points: np.ndarray, stamp: int, frame: str = 'lidar'
    ) -> PoseWithCovarianceStamped | None:
        return self.answer_to(lambda: self.scans.publish(encode_points(points, ros.header(stamp, frame))))
