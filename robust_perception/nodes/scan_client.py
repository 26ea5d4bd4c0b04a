"""Drives a scan node in another process over DDS, for the demo and the tests."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2

from robust_perception.io.point_cloud2 import encode_points
from robust_perception.nodes.loopback import loopback_environment
from robust_perception.nodes.ros_messages import header

Value = TypeVar('Value')
_START_NODE = (
    'from robust_perception.nodes.executables import scan_registration as run; raise SystemExit(run())'
)
# The first start compiles the kernels.
_START_SECONDS = 300.0


@contextmanager
def private_ros() -> Iterator[None]:
    """Run rclpy, here and in child processes, on loopback in a domain of its own."""
    with loopback_environment() as variables:
        before = dict(os.environ)
        os.environ.update(variables)
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        try:
            yield
        finally:
            rclpy.shutdown()
            os.environ.clear()
            os.environ.update(before)


class ScanClient:
    """Starts the node, and collects what it publishes. Use it in a `with` block inside `private_ros`."""

    def __init__(self, ros_arguments: Sequence[str] = (), executable: str | None = None) -> None:
        self.node = rclpy.create_node('scan_client')
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.poses = self.collect(PoseWithCovarianceStamped, 'scan_registration/pose')
        self.diagnostics = self.collect(DiagnosticArray, '/diagnostics')
        self.scans = self.node.create_publisher(PointCloud2, 'points', 50)
        command = [executable] if executable else [sys.executable, '-c', _START_NODE]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed in __exit__
        self.process = subprocess.Popen(
            [*command, '--ros-args', *ros_arguments], stdout=self._log, stderr=self._log
        )

    def __enter__(self) -> 'ScanClient':
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop()
        finally:
            self._log.close()
            self._executor.shutdown()
            self.node.destroy_node()

    def collect(self, kind: type, topic: str, qos: Any = 100) -> list[Any]:
        """A list that fills with the topic's messages while this client waits."""
        messages: list[Any] = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def wait_for(self, condition: Callable[[], Value | None], what: str, seconds: float = 60.0) -> Value:
        end = time.monotonic() + seconds
        while not (value := condition()):
            if self.process.poll() is not None:
                raise ChildProcessError(f'the node ended before {what}. It said:\n{self.log()}')
            if time.monotonic() > end:
                raise TimeoutError(f'{seconds:.0f} s passed before {what}. The node said:\n{self.log()}')
            self._executor.spin_once(0.02)
        return value

    def wait_until_active(self) -> None:
        def connected() -> bool:
            heard = (
                self.node.count_publishers('scan_registration/pose') and self.scans.get_subscription_count()
            )
            return bool(heard) and self.status().get('status') == 'waiting'

        self.wait_for(connected, 'it was active', _START_SECONDS)

    def status(self) -> dict[str, str]:
        """The latest diagnostic's values, and its `message`."""
        if not self.diagnostics:
            return {}
        latest = self.diagnostics[-1].status[0]
        return {'message': latest.message, **{each.key: each.value for each in latest.values}}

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

    def stop(self, number: int = signal.SIGINT) -> int:
        """The node's exit status."""
        self.process.send_signal(number)
        try:
            return self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def log(self) -> str:
        size = os.fstat(self._log.fileno()).st_size
        return os.pread(self._log.fileno(), size, 0).decode(errors='replace')
