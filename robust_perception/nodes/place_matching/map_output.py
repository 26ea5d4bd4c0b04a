"""The place node's map, drawn on a thread of its own so that matching never waits for it."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2

from robust_perception.errors import InputError
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.bulk_messages import path_arrays
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import header
from robust_perception.nodes.worker import Worker
from robust_perception.slam.map.assembly import merged, poses_on_path
from robust_perception.slam.places.loop_proposal import LoopProposer

# As a multiple of the time that the last drawing took. It bounds the share of a core.
_REST = 4.0


class PlaceMap:
    def __init__(
        self,
        matcher: LoopProposer,
        on_failure: Callable[[Exception], None],
        complain: Callable[[str, str], None],
    ) -> None:
        self.correction: bytes | tuple[str, dict[str, np.ndarray]] | None = None
        """The latest Path, still serialised, or else a frame and the poses in it by their keys."""
        self.worker, self._matcher = Worker(on_failure), matcher
        self._drawn: tuple[Any, ...] = ()
        self._due, self._complain = -math.inf, complain
        self._last_good: tuple[str, np.ndarray, np.ndarray] | None = None

    def advertise(self, advertise: Callable[..., Any]) -> None:
        self._publisher, self._drawn = advertise(PointCloud2, '~/map', LATCHED), ()

    def refresh(self, rate: float) -> None:
        """Draw it, if it has changed, someone listens, and the last time is long enough ago."""
        keyframes = self._matcher.keyframes
        state = self.correction, keyframes, len(keyframes), keyframes.voxel, self._matcher.settings.map_voxel
        changed = not self._drawn or state[0] is not self._drawn[0] or state[1:] != self._drawn[1:]
        if (
            changed
            and self.correction
            and time.monotonic() >= self._due
            and self._publisher.get_subscription_count()
        ):
            self._drawn, self._due = state, math.inf
            self.worker.command(lambda: self._publish(rate))

    def drawn(self) -> tuple[int, str, np.ndarray]:
        """The newest keyframe's stamp, the frame and the points."""
        correction, keyframes = self.correction, self._matcher.keyframes
        if correction is None:
            raise InputError('no corrected path has come from loop_closure')
        kept = list(keyframes.all)
        if isinstance(correction, bytes):
            frame, stamps, path = self._path_in(correction)
            poses = poses_on_path(kept, stamps, path)
        else:
            frame, poses = correction
        stamp = max((each.visit.stamp for each in kept if each.visit and each.key in poses), default=0)
        voxel = self._matcher.settings.map_voxel or keyframes.voxel
        return stamp, frame, merged(kept, poses, voxel) if voxel else np.empty((0, 3))

    def _path_in(self, serialised: bytes) -> tuple[str, np.ndarray, np.ndarray]:
        """The last good one stands in for a malformed one."""
        frame, stamps, poses = path_arrays(serialised)
        if np.isfinite(poses).all() and (np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < 0.1).all():
            self._last_good = frame, stamps, poses
        else:
            self._complain(
                'path', 'skipped a path: a pose is not finite, or its quaternion not of unit length'
            )
        if self._last_good is None:
            raise InputError('no usable path has come from loop_closure')
        return self._last_good

    def _publish(self, rate: float) -> None:
        began = time.monotonic()
        try:
            stamp, frame, points = self.drawn()
            self._publisher.publish(encode_points(points, header(stamp, frame)))
        except InputError as error:
            self._complain('map', f'the map cannot be drawn: {error}')
        finally:
            self._due = began + max(1 / rate, (1 + _REST) * (time.monotonic() - began))
