"""A camera that moves through a textured room."""

from functools import cache

import numpy as np
import pytest
from match_messages import BODY_FROM_OPTICAL, header

from robust_perception.geometry.poses import make_pose, turn_by
from robust_perception.simulation.images import TexturedRoom
from robust_perception.simulation.matches import PINHOLE

OPTICAL = make_pose(BODY_FROM_OPTICAL)


def body_at(step):
    """It starts at the origin, and turns by 14 degrees a step."""
    return make_pose(turn_by(step * np.array([0.005, 0.01, 0.25])), step * np.array([0.15, -0.2, 0.02]))


@cache
def _room():
    return TexturedRoom(np.random.default_rng(0))


@cache
def view_at(step, camera=PINHOLE):
    return _room().seen_from(body_at(step) @ OPTICAL, camera)


def image_fields(pixels, encoding, stamp):
    """Of a sensor_msgs/Image."""
    height, width = pixels.shape[:2]
    layout = {'height': height, 'width': width, 'step': pixels.nbytes // height, 'encoding': encoding}
    return layout | {'header': header('optical', stamp), 'is_bigendian': 0, 'data': pixels.tobytes()}


def write_views(first, second, depth):
    cv2 = pytest.importorskip('cv2')
    for name, step in (first, 1), (second, 2):
        cv2.imwrite(name, view_at(step)[0])
    cv2.imwrite(depth, np.rint(1000 * view_at(1)[1]).astype(np.uint16))
