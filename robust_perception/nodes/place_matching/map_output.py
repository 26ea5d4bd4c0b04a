"""The place node's map, drawn on a thread of its own so that matching never waits for it."""

import math
import time
from collections.abc import Callable
from typing import Any

from sensor_msgs.msg import PointCloud2

from robust_perception.errors import InputError
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.bulk_messages import path_arrays
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.nodes.worker import Worker
from robust_perception.slam.map.assembly import CorrectedPath, are_poses
from robust_perception.slam.map.mapper import Mapper
from robust_perception.slam.places.loop_proposal import LoopProposer

# As a multiple of the time that the last drawing took. It bounds the share of a core.
_REST = 4.0


class MapOutput:
    def __init__(self, mapper: Mapper, worker: Worker, complain: Callable[[str, str], None]) -> None:
        self.mapper, self.worker, self._complain = mapper, worker, complain
        self._drawn: tuple[Any, ...] = ()
        self._due = -math.inf

    def advertise(self, advertise: Callable[..., Any]) -> None:
        self._publisher, self._drawn = advertise(PointCloud2, '~/map', LATCHED), ()

    def refresh(self, proposer: LoopProposer, rate: float) -> None:
        """Draw it, if it has changed, someone listens, and the last time is long enough ago."""
        keyframes, correction = proposer.keyframes, self.mapper.correction
        state = correction, keyframes, len(keyframes), keyframes.voxel, proposer.settings.map_voxel
        changed = not self._drawn or state[0] is not self._drawn[0] or state[1:] != self._drawn[1:]
        is_due = changed and correction and time.monotonic() >= self._due
        if is_due and self._publisher.get_subscription_count():
            self._drawn, self._due = state, math.inf
            self.worker.command(lambda: self._publish(rate))

    def _publish(self, rate: float) -> None:
        began = time.monotonic()
        try:
            stamp, frame, points = self.mapper.cloud()
            self._publisher.publish(encode_points(points, ros.header(stamp, frame)))
        except InputError as error:
            self._complain('map', f'the map cannot be drawn: {error}')
        finally:
            self._due = began + max(1 / rate, (1 + _REST) * (time.monotonic() - began))


def path_in(serialised: bytes) -> CorrectedPath:
    path = CorrectedPath(*path_arrays(serialised))
    if not are_poses(path.poses).all():
        raise InputError('a pose is not finite, or its quaternion not of unit length')
    return path
