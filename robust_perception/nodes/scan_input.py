"""A LiDAR's topic, which carries PointCloud2, LaserScan or Livox's CustomMsg."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import LaserScan, PointCloud2

from robust_perception.dependencies import optional
from robust_perception.errors import InputError
from robust_perception.io.messages import livox
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.topic_watch import TopicWatch

_STANDARD = {f'sensor_msgs/msg/{kind.__name__}': kind for kind in (PointCloud2, LaserScan)}
# The second is the package of the older driver.
_LIVOX_TYPES = {
    f'{package}/msg/{livox.KIND}': package for package in ('livox_ros_driver2', 'livox_interfaces')
}


class ScanInput(SensorInput):
    """A node can have a topic under one type only, so it follows that of the publishers."""

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        qos: str,
        deliver: Callable[[Any], None],
        depth: int,
        complain: Callable[[str, str], None],
    ) -> None:
        self._usual, self._complain, self._missing = kind, complain, ''
        super().__init__(node, kind, topic, qos, deliver, depth)

    def adapt(self) -> None:
        if types := {each.topic_type for each in self._watch.publishers()}:
            name = types.pop() if len(types) == 1 else ''
            package, standard = _LIVOX_TYPES.get(name, ''), _STANDARD.get(name, self._usual)
            kind = getattr(optional(f'{package}.msg'), livox.KIND, None) if package else standard
            self._missing = '' if kind else package
            if kind and kind is not self._kind:
                self.close()
                self._kind, self._watch = kind, TopicWatch.of(self._node, self._topic, kind)
        super().adapt()

    def silence(self) -> str | None:
        if self._missing:
            return (
                f'cannot read {self._watch.name}: install and source the package {self._missing}, and restart'
            )
        return super().silence()

    def _subscribe(self, hear: Callable[[Any], None], profile: QoSProfile) -> Any:
        if self._kind in _STANDARD.values():
            return super()._subscribe(hear, profile)

        def read(data: Any) -> None:
            try:
                hear(livox.read_livox(data))
            except InputError as error:
                self._complain('livox', f'skipped a message on {self._watch.name}: {error}')

        return self._node.create_subscription(self._kind, self._topic, read, profile, raw=True)
