"""The simulated scenes of Huang et al., Global Truncated Loss Minimization, sections 5.3.1 and 7.3.1.

Where the text is silent: "noise with radius r" is a standard deviation of r in every coordinate of both
images; both experiments use the one canvas that it names; a true match is seen by both cameras; and a
motion is drawn again if the views hardly overlap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.problems.planar_motion import planar_pose

_MIDDLE = np.array([2160, 1480]) / 2
_NEAREST, _FARTHEST = 4.0, 8.0
_PLANAR_FOCAL_LENGTH, _PLANAR_NOISE, _PANORAMA_NOISE = 800.0, 2.0, 0.5
# Of the points that the first camera sees.
_LEAST_OVERLAP = 0.1
_BEYOND_BOUND = 0.01


class Scene(NamedTuple):
    rows: np.ndarray
    inliers: np.ndarray
    truth: Any
    """A pose with a unit translation, or a rotation and a focal length."""
    keywords: dict[str, Any]
    """For `fit`: the calibration, and a `noise_bound` that holds 99 % of the noise."""


def planar_scene(random: np.random.Generator, count: int = 2000, outlier_share: float = 0.0) -> Scene:
    """The baseline is from -2 to 2, so a few scenes have too little of it to fix the heading."""

    def motion() -> np.ndarray:
        first, second, heading = random.uniform(-np.pi / 3, np.pi / 3, 3)
        placed = planar_pose(second - first, heading)
        placed[:3, 3] *= random.uniform(-2, 2)
        return inverse(placed)

    rows, inliers, pose = _matches(random, count, outlier_share, motion, _PLANAR_FOCAL_LENGTH)
    pose[:3, 3] /= np.linalg.norm(pose[:3, 3])
    camera = np.diag([_PLANAR_FOCAL_LENGTH, _PLANAR_FOCAL_LENGTH, 1])
    camera[:2, 2] = _MIDDLE
    keywords = {'intrinsics': camera, 'noise_bound': _PLANAR_NOISE * chdtri(1, _BEYOND_BOUND) ** 0.5}
    return Scene(random.normal(rows, _PLANAR_NOISE), inliers, pose, keywords)


def panorama_scene(random: np.random.Generator, count: int = 200, outlier_share: float = 0.0) -> Scene:
    """The bound is for both images' noise at equal scale. Where image 2 is stretched, more lies beyond it."""

    def motion() -> np.ndarray:
        return make_pose(Rotation.from_euler('ZYZ', random.uniform(-np.pi / 2, np.pi / 2, 3)).as_matrix())

    focal_length = random.uniform(500, 1000)
    rows, inliers, pose = _matches(random, count, outlier_share, motion, focal_length)
    bound = _PANORAMA_NOISE * (2 * chdtri(2, _BEYOND_BOUND)) ** 0.5
    keywords = {'principal_point': _MIDDLE.copy(), 'noise_bound': bound}
    return Scene(random.normal(rows, _PANORAMA_NOISE), inliers, (pose[:3, :3], focal_length), keywords)


def _matches(
    random: np.random.Generator,
    count: int,
    outlier_share: float,
    motion: Callable[[], np.ndarray],
    focal_length: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Exact rows, which of them are true, and the pose. A false one shows another point in image 2."""
    while True:
        pose, points = motion(), _shell(random, 100 * count)
        (first, in_first), (second, in_second) = (
            _seen(each, focal_length) for each in (points, transform(pose, points))
        )
        shared = np.flatnonzero(in_first & in_second)
        if len(shared) >= max(count, _LEAST_OVERLAP * np.count_nonzero(in_first)):
            break
    inliers = random.permutation(count) >= round(outlier_share * count)
    partners = np.where(inliers, shared[:count], np.flatnonzero(in_second)[-count:])
    return np.hstack([first[shared[:count]], second[partners]]), inliers, pose


def _shell(random: np.random.Generator, count: int) -> np.ndarray:
    directions = random.normal(size=(count, 3))
    return (
        directions
        * (random.uniform(_NEAREST, _FARTHEST, count) / np.linalg.norm(directions, axis=1))[:, None]
    )


def _seen(points: np.ndarray, focal_length: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, and which of them are on the canvas."""
    centred = focal_length * points[:, :2] / points[:, 2:]
    return centred + _MIDDLE, (points[:, 2] > 0) & np.all(np.abs(centred) < _MIDDLE, axis=1)
