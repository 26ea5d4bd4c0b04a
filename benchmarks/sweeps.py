"""Simulated scans from a sensor that moves while it turns."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.simulation.scene import Scene


def swept_scan(
    scene: Scene,
    start: np.ndarray,
    end: np.ndarray,
    random: np.random.Generator,
    columns: int = 900,
    **sensor: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Each return in the frame that the sensor had as its azimuth came round, and when, from 0 to 1."""
    back, left = inverse(end) @ start, 1 - np.arange(columns)[:, None] / columns
    turns = Rotation.from_rotvec(left * Rotation.from_matrix(back[:3, :3]).as_rotvec())
    poses = make_pose(turns.as_matrix(), left * back[:3, 3])
    points = scene.scan(end @ poses, random, columns=columns, **sensor)
    return points, (np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) + 1e-9) % 1
