"""Camera matrices as users give them."""

from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError


def camera_pair(intrinsics: Any) -> np.ndarray:
    """One camera matrix for both images, or one for each, as (2, 3, 3)."""
    if intrinsics is None:
        raise InputError("the model 'essential' needs intrinsics: a 3x3 camera matrix, or one for each image")
    cameras = as_numbers('intrinsics', intrinsics)
    if cameras.shape not in ((3, 3), (2, 3, 3)):
        raise InputError(f'intrinsics must be a 3x3 camera matrix or a pair of them, not {cameras.shape}')
    cameras = np.array(np.broadcast_to(cameras, (2, 3, 3)))
    for camera in cameras:
        pinhole = np.allclose(camera[[1, 2, 2, 2], [0, 0, 1, 2]], (0, 0, 0, 1)) and np.isfinite(camera).all()
        if not (pinhole and camera[0, 0] > 0 and camera[1, 1] > 0):
            raise InputError(
                'intrinsics must read [[fx, skew, cx], [0, fy, cy], [0, 0, 1]] with positive focal lengths, '
                f'not {camera.tolist()}'
            )
    return cameras
