"""Drives a scan node in another process over DDS, for the demo and the tests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2

from robust_perception.demo.clients.node import START_SECONDS, NodeClient
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.ros_messages import header


class ScanClient(NodeClient):
    def __init__(self, ros_arguments: Sequence[str] = (), executable: str | None = None) -> None:
        super().__init__('scan_registration', ros_arguments, executable)
        self.scans = self.node.create_publisher(PointCloud2, 'points', 50)

    def wait_until_active(self) -> None:
        def connected() -> bool:
            heard = (
                self.node.count_publishers('scan_registration/pose') and self.scans.get_subscription_count()
            )
            return bool(heard) and self.status().get('status') == 'waiting'

        self.wait_for(connected, 'it was active', START_SECONDS)

    def answers(self) -> int:
        status = self.status()
        return int(status.get('poses', 0)) + int(status.get('refused', 0))

    def answer_to(self, action: Callable[[], Any]) -> PoseWithCovarianceStamped | None:
        """Act, and wait for the solve that follows. None if it gave no pose, and `status` says why."""
        answers, poses = self.answers(), len(self.poses)
        action()
        self.wait_for(lambda: self.answers() > answers, 'it answered')
        if self.status()['status'] != 'ok':
            return None
        return self.wait_for(lambda: self.poses[poses:], 'its pose arrived')[-1]

    def register(
        self, points: np.ndarray, stamp: int, frame: str = 'lidar'
    ) -> PoseWithCovarianceStamped | None:
        return self.answer_to(lambda: self.scans.publish(encode_points(points, header(stamp, frame))))
