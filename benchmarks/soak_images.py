"""The soak's camera: a few views of a room, with their depths."""

import array

import numpy as np
from sensor_msgs.msg import Image

from robust_perception.geometry.camera import Camera
from robust_perception.geometry.poses import make_pose, turn_by
from robust_perception.nodes.ros_messages import ros
from robust_perception.simulation.images import TexturedRoom

CAMERA = Camera(np.array([[250.0, 0, 160], [0, 250, 120], [0, 0, 1]]))
_LOOKING_AHEAD = turn_by(np.array([-np.pi / 2, 0, 0]))


class Views:
    def __init__(self, random: np.random.Generator) -> None:
        room = TexturedRoom(random)
        self._views = [room.seen_from(make_pose(_LOOKING_AHEAD, [x, 0, 0]), CAMERA) for x in (0, 0.1, 0.2)]

    def image(self, stamp: int) -> Image:
        return self._message(stamp, 0, 'mono8')

    def depth(self, stamp: int) -> Image:
        return self._message(stamp, 1, '32FC1')

    def _message(self, stamp: int, part: int, encoding: str) -> Image:
        pixels = self._views[stamp % len(self._views)][part]
        layout = {'height': len(pixels), 'width': pixels.shape[1], 'step': pixels.strides[0]}
        data = array.array('B', pixels.tobytes())
        return Image(header=ros.header(stamp, 'optical'), encoding=encoding, data=data, **layout)
