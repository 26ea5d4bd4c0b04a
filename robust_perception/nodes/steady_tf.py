"""Map to odom, sent at a steady rate."""

from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from robust_perception.nodes.ros_messages import tf_message
from robust_perception.nodes.settings import CorrectingNodeSettings
from robust_perception.pipelines.scan_report import Link
from robust_perception.pipelines.tf_stamps import TfStamps


class SteadyTf:
    """Any thread may set `link`."""

    def __init__(self, node: Node, settings: Callable[[], CorrectingNodeSettings]) -> None:
        self.link: Link | None = None
        self._node, self._settings, self._stamps = node, settings, TfStamps()

    def hear(self, stamp: int) -> None:
        """Of the newest odometry."""
        self._stamps.hear(stamp, self._node.get_clock().now().nanoseconds)

    def start(self, publisher: Any, rate: float) -> None:
        self._publisher = publisher
        # On the steady clock, which runs on while a bag is paused.
        self._timer = self._node.create_timer(
            1 / rate, self._send, clock=Clock(clock_type=ClockType.STEADY_TIME)
        )

    def stop(self) -> None:
        self._node.destroy_timer(self._timer)

    def set_rate(self, rate: float) -> None:
        self.stop()
        self.start(self._publisher, rate)

    def _send(self) -> None:
        if (link := self.link) and (settings := self._settings()).publish_tf:
            stamp = self._stamps.next(self._node.get_clock().now().nanoseconds, settings.tf_lead)
            self._publisher.publish(tf_message(stamp, *link))
