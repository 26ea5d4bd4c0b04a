"""Camera matrices as users give them."""

from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers, finite_rows
from robust_perception.errors import InputError
from robust_perception.geometry.camera import checked_camera_matrix


def camera_pair(intrinsics: Any, model: str = 'essential') -> np.ndarray:
    """One camera matrix for both images, or one for each, as (2, 3, 3)."""
    if intrinsics is None:
        raise InputError(f'the model {model!r} needs intrinsics: a 3x3 camera matrix, or one for each image')
    cameras = as_numbers('intrinsics', intrinsics)
    if cameras.shape not in ((3, 3), (2, 3, 3)):
        raise InputError(f'intrinsics must be a 3x3 camera matrix or a pair of them, not {cameras.shape}')
    return np.array(
        [checked_camera_matrix('intrinsics', each) for each in np.broadcast_to(cameras, (2, 3, 3))]
    )


def single_camera(intrinsics: Any, model: str) -> np.ndarray:
    if intrinsics is None:
        raise InputError(f'the model {model!r} needs intrinsics: the 3x3 camera matrix')
    camera = as_numbers('intrinsics', intrinsics)
    if camera.shape != (3, 3):
        raise InputError(f'the model {model!r} has one image, so intrinsics must be 3x3, not {camera.shape}')
    return checked_camera_matrix('intrinsics', camera)


def principal_point_pair(principal_point: Any, intrinsics: Any) -> np.ndarray:
    """One principal point for both images, or one for each, as (2, 2). Else those of the intrinsics."""
    if principal_point is None:
        if intrinsics is None:
            raise InputError(
                "the model 'panorama' needs principal_point: (cx, cy) in pixels, usually the middle of the "
                'image, or one for each image'
            )
        return camera_pair(intrinsics)[:, :2, 2].copy()
    points = as_numbers('principal_point', principal_point)
    if points.shape not in ((2,), (2, 2)):
        raise InputError(f'principal_point must be (cx, cy) or a pair of them, not of shape {points.shape}')
    if not finite_rows(points.reshape(-1, 2)).all():
        raise InputError(f'principal_point must be finite pixel coordinates, not {points.tolist()}')
    return np.array(np.broadcast_to(points, (2, 2)), order='C')
