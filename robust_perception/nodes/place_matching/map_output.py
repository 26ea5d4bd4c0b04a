"""The place node's map, drawn on a thread of its own so that matching never waits for it."""

import math
import time
from collections.abc import Callable
from operator import is_not
from typing import Any

from sensor_msgs.msg import PointCloud2

from robust_perception.errors import InputError
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.bulk_messages import path_arrays
from robust_perception.nodes.grid_output import GridOutput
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

    def advertise(self, advertise: Callable[..., Any], with_grid: bool) -> None:
        self._publisher, self._drawn = advertise(PointCloud2, '~/map', LATCHED), ()
        self._grid = GridOutput(advertise) if with_grid else None

    def refresh(self, proposer: LoopProposer, rate: float) -> None:
        """Draw it, if it has changed, someone listens, and the last time is long enough ago."""
        keyframes, correction = proposer.keyframes, self.mapper.correction
        wants_cloud = bool(self._publisher.get_subscription_count())
        things = correction, self.mapper.stored_poses, keyframes
        state = things, len(keyframes), keyframes.voxel, proposer.settings, wants_cloud
        changed = not self._drawn or any(map(is_not, things, self._drawn[0])) or state[1:] != self._drawn[1:]
        if changed and correction and time.monotonic() >= self._due and (wants_cloud or self._grid):
            self._drawn, self._due = state, math.inf
            self.worker.command(lambda: self._publish(rate, wants_cloud))

    def _publish(self, rate: float, with_cloud: bool) -> None:
        began = time.monotonic()
        try:
            assembled = self.mapper.assembled()
            if with_cloud:
                points, intensities = assembled.cloud
                self._publisher.publish(
                    encode_points(points, ros.header(assembled.stamp, assembled.frame), intensities)
                )
            if self._grid:
                self._grid.publish(assembled, assembled.stamp)
        except InputError as error:
            self._complain('map', f'the map cannot be drawn: {error}')
        finally:
            self._due = began + max(1 / rate, (1 + _REST) * (time.monotonic() - began))


def path_in(serialised: bytes) -> CorrectedPath:
    path = CorrectedPath(*path_arrays(serialised))
    if not are_poses(path.poses).all():
        raise InputError('a pose is not finite, or its quaternion not of unit length')
    return path
