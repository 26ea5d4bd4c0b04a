"""Generated pairs of images, among them those that leave an epipolar model free."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose, pose_error, transform

CAMERA = np.array([[520.0, 0, 320], [0, 500, 240], [0, 0, 1]])
_IMAGE = (640, 480)


class Views(NamedTuple):
    rows: np.ndarray
    pose: np.ndarray
    """With a unit translation, unless it has none."""
    exact: np.ndarray
    true: np.ndarray

    def is_pose(self, pose: np.ndarray) -> bool:
        distance, degrees = pose_error(pose, self.pose)
        return distance < 0.25 and degrees < 2


def views(
    seed: int,
    count: int = 300,
    outliers: float = 0.3,
    noise: float = 0.5,
    on_plane: float = 0.0,
    travel: float = 1.0,
    heading: tuple[float, float, float] | None = None,
    strays: float | None = None,
) -> Views:
    """Points 4 to 10 away. Wrong matches land anywhere, or within `strays` pixels of the truth."""
    random = np.random.default_rng(seed)
    direction = random.normal(size=3) if heading is None else np.array(heading, float)
    direction /= np.linalg.norm(direction)
    rotation = Rotation.from_rotvec(random.normal(0, 0.1, 3)).as_matrix()
    first = random.uniform(0, _IMAGE, (count, 2))
    rays = np.insert(first, 2, 1, axis=1) @ np.linalg.inv(CAMERA).T
    plane = 6 / (rays @ np.append(random.uniform(-0.5, 0.5, 2), 1))
    depths = np.where(random.random(count) < on_plane, plane, random.uniform(4, 10, count))
    second = transform(make_pose(rotation, travel * direction), rays * depths[:, None]) @ CAMERA.T
    exact = np.hstack([first, second[:, :2] / second[:, 2:]])

    rows, true = random.normal(exact, noise), random.permutation(count) >= round(outliers * count)
    wrong = random.uniform(0, _IMAGE, (count, 2))
    if strays:
        wrong = exact[:, 2:] + random.uniform(-strays, strays, (count, 2))
    rows[~true, 2:] = wrong[~true]
    return Views(rows, make_pose(rotation, direction * (travel > 0)), exact, true)
