"""The occupancy grid, as Nav2's map server would publish it."""

import array
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import OccupancyGrid

from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.slam.map.assembled import AssembledMap


class GridOutput:
    def __init__(self, advertise: Callable[..., Any]) -> None:
        self._publisher = advertise(OccupancyGrid, 'map', LATCHED)

    def publish(self, assembled: AssembledMap, stamp: int) -> None:
        if assembled.keyframes:
            cells, resolution, origin = assembled.grid
            # rclpy takes an array.array as it is, and checks any other sequence cell by cell.
            flat = array.array('b', cells.tobytes())
            self._publisher.publish(ros.grid(stamp, assembled.frame, flat, resolution, origin, cells.shape))
