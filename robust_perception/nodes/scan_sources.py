"""Which of the topics `points` and `scan` a node takes its scans from."""

from collections.abc import Callable
from typing import Any

from sensor_msgs.msg import LaserScan, PointCloud2

from robust_perception.nodes.solver_node import SolverNode

_KINDS = {'points': PointCloud2, 'scan': LaserScan}


class ScanSources:
    """Many robots make `scan` out of their cloud. So under `auto` a cloud wins, whenever it begins."""

    def __init__(
        self, node: SolverNode[Any], deliver: Callable[[Any], None], start_afresh: Callable[[], object]
    ) -> None:
        self._node, self._deliver, self._start_afresh = node, deliver, start_afresh
        topics = [node.settings.sensor]
        if topics == ['auto']:
            topics = list(filter(node.is_remapped, _KINDS)) or list(_KINDS)
        hearers = {'points': self._on_cloud, 'scan': self._on_laser}
        self._inputs = {
            each: node.sensor(_KINDS[each], each, hearers[each], any_scan=True) for each in topics
        }
        self.kind = _KINDS[topics[0]]
        """The likeliest type of message."""
        self._in_use, self._has_said = '', False

    def silence(self) -> str | None:
        published = [topic for topic, each in self._inputs.items() if each.is_published]
        if topic := self._in_use or next(iter(published), ''):
            return self._inputs[topic].silence()
        first, *others = self._inputs.values()
        return (words := first.silence()) and words + ''.join(
            f'. Nor is there {each.name}' for each in others
        )

    def _on_cloud(self, message: Any) -> None:
        if self._in_use == 'scan':
            clouds, laser = (each.name for each in self._inputs.values())
            self._node.diagnostics.passing(
                'sensor',
                f'{clouds} takes over from {laser}, so the scans start afresh. Set sensor to choose one',
            )
            self._start_afresh()
        self._in_use = 'points'
        self._deliver(message)

    def _on_laser(self, message: Any) -> None:
        clouds = self._inputs.get('points')
        if self._in_use == 'scan' or not (clouds and (self._in_use or clouds.is_published)):
            self._in_use = 'scan'
            self._deliver(message)
        elif not self._has_said:
            self._has_said, laser = True, self._inputs['scan'].name
            self._node.get_logger().info(
                f'{laser} is not used beside {clouds.name}: set sensor to scan for it'
            )
