"""Keypoints and their matches, by OpenCV."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import threads
from robust_perception.errors import InputError
from robust_perception.fitting.pairs import distance_ratios
from robust_perception.geometry.camera import Camera
from robust_perception.io.images import opencv

# Looser than Lowe's 0.8, since wrong matches cost only time.
_MOST_RATIO = 0.85
# Depths round a keypoint that differ by more than this share are of two surfaces, and it may lie on either.
_DEPTH_EDGE = 0.05
# OpenCV's detectors fail on an image that has no room for their window.
_LEAST_SIDE = 16


class Features(NamedTuple):
    pixels: np.ndarray
    descriptors: np.ndarray


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    scores: np.ndarray
    """1 less the ratio of the distances to the nearest descriptor and to the next."""


def detect(grey: np.ndarray, kind: str = 'sift', count: int = 4000) -> Features:
    cv2 = opencv()
    cv2.setNumThreads(threads())
    detector = cv2.SIFT_create(count) if kind == 'sift' else cv2.ORB_create(count)
    keypoints, descriptors = (
        detector.detectAndCompute(grey, None) if min(grey.shape) >= _LEAST_SIDE else ((), None)
    )
    pixels = np.array([each.pt for each in keypoints]).reshape(-1, 2)
    return Features(pixels, np.empty((0, 0)) if descriptors is None else descriptors)


def match(first: Features, second: Features) -> Pairs:
    """No keypoint is in two matches: a heap of them on one would pass for evidence."""
    if min(len(first.pixels), len(second.pixels)) < 2:
        return Pairs(np.empty(0, int), np.empty(0, int), np.empty(0))
    cv2 = opencv()
    norm = cv2.NORM_HAMMING if first.descriptors.dtype == np.uint8 else cv2.NORM_L2
    found = cv2.BFMatcher(norm).knnMatch(first.descriptors, second.descriptors, 2)
    nearest = np.array([best.trainIdx for best, _ in found])
    ratios = distance_ratios(found)
    order = np.argsort(ratios, kind='stable')[: np.count_nonzero(ratios < _MOST_RATIO)]
    kept = order[np.unique(nearest[order], return_index=True)[1]]
    return Pairs(kept, nearest[kept], 1 - ratios[kept])


def back_projected(
    pixels: np.ndarray, depth: np.ndarray, shape: tuple[int, ...], camera: Camera
) -> np.ndarray:
    """The points in the camera's frame, for pixels of an image of this shape. NaN where depth is unsure."""
    if depth.shape != shape:
        sizes = '{1} x {0}, and its image {3} x {2}'.format(*depth.shape, *shape)
        raise InputError(f'the depth is {sizes}: it must be registered to the image')
    x, y = np.clip(np.rint(pixels).astype(int), 1, (shape[1] - 2, shape[0] - 2)).T
    around = np.array([depth[y + down, x + across] for down in (-1, 0, 1) for across in (-1, 0, 1)])
    depths = np.where(np.ptp(around, axis=0) <= _DEPTH_EDGE * around[4], around[4], np.nan)
    return np.insert(camera.rays(camera.undistorted(pixels)), 2, 1, axis=1) * depths[:, None]
