"""Odometry that drifts, as wheels and a gyro do."""

from itertools import pairwise

import numpy as np

from robust_perception.geometry.poses import inverse, make_pose, turn_by

# Standard deviations after a metre: of x, y and z in metres, and of roll, pitch and yaw in radians.
_NOISE = np.array([0.02, 0.02, 0.005, 0.0003, 0.0003, 0.002])
_SCALE_ERROR, _RADIANS_PER_METRE = 0.01, 0.0005


def drifting(truth: np.ndarray, random: np.random.Generator, severity: float = 1.0) -> np.ndarray:
    """The poses that odometry reports along a true path, from the origin: with noise, a scale and a bias."""
    scale, bias = severity * random.choice([-1, 1], 2) * (_SCALE_ERROR, _RADIANS_PER_METRE)
    poses = [np.eye(4)]
    for before, after in pairwise(truth):
        step = inverse(before) @ after
        length = np.linalg.norm(step[:3, 3])
        error = random.normal(0, severity * _NOISE * np.sqrt(length))
        turn = turn_by(error[3:] + np.array([0, 0, bias * length]))
        poses.append(poses[-1] @ step @ make_pose(turn, error[:3] + scale * step[:3, 3]))
    return np.array(poses)
