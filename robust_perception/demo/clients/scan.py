"""Drives a scan node in another process over DDS, for the demo and the tests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2

from robust_perception.demo.clients.node import NodeClient
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.ros_messages import header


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
        return self.answer_to(lambda: self.scans.publish(encode_points(points, header(stamp, frame))))
