"""Matches for every model, with a known answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.camera import Camera
from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.problems.planar_motion import planar_pose

PINHOLE = Camera(np.array([[500.0, 0, 320], [0, 510, 240], [0, 0, 1]]))
WIDE_LENS = Camera(PINHOLE.matrix, (-0.28, 0.07, 2e-3, -1e-3, 0, 0, 0, 0))
_METRE_NOISE, _PIXEL_NOISE = 0.01, 0.4

# The exact rows, and the model.
_Exact = tuple[np.ndarray, np.ndarray]


class SimulatedMatches(NamedTuple):
    rows: np.ndarray
    model: np.ndarray
    true: np.ndarray


def simulated_matches(
    model: str,
    random: np.random.Generator,
    count: int = 200,
    false_share: float = 0.4,
    noise_factor: float = 1.0,
) -> SimulatedMatches:
    """A false match has what another row measured. For `fundamental`, the model is `PINHOLE`'s pose."""
    make, measured, noise = RECIPES[model]
    rows, truth = make(random, count)
    rows[:, measured] += random.normal(0, noise_factor * noise, rows[:, measured].shape)
    true = random.permutation(count) >= round(false_share * count)
    rows[~true, measured] = np.roll(rows[~true, measured], 1, axis=0)
    return SimulatedMatches(rows, truth, true)


def _turn(random: np.random.Generator, radians: float) -> np.ndarray:
    return Rotation.from_rotvec(random.normal(0, radians, 3)).as_matrix()


def _points(random: np.random.Generator, count: int, levelled: bool = False) -> _Exact:
    rotation = yaw_rotation(random.uniform(-3, 3)) if levelled else _turn(random, 1)
    pose, source = make_pose(rotation, random.uniform(-5, 5, 3)), random.uniform(-5, 5, (count, 3))
    return np.hstack([source, transform(pose, source)]), pose


def _mesh(random: np.random.Generator, count: int) -> _Exact:
    (rows, pose), kinds = _points(random, count), np.arange(count) % 3
    directions, slides = random.normal(size=(2, count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    rows[kinds == 1, 3:] += (directions * slides[:, :1])[kinds == 1]
    rows[kinds == 2, 3:] += np.cross(directions, slides)[kinds == 2]
    return np.column_stack([rows, directions, kinds]), pose


def _shape(random: np.random.Generator, count: int) -> _Exact:
    model = make_pose(120 * _turn(random, 1), np.array([320, 240, 0]))
    points = random.uniform(-1, 1, (count, 3))
    return np.hstack([transform(model, points)[:, :2], points]), model


def _seen(points: np.ndarray) -> np.ndarray:
    return PINHOLE.pixels(points[:, :2] / points[:, 2:])


def _in_view(random: np.random.Generator, depths: np.ndarray) -> np.ndarray:
    return depths * random.uniform((-0.6, -0.45, 1), (0.6, 0.45, 1), (len(depths), 3))


def _absolute_pose(random: np.random.Generator, count: int) -> _Exact:
    pose = make_pose(_turn(random, 1), random.uniform(-5, 5, 3))
    points = _in_view(random, random.uniform(4, 12, (count, 1)))
    return np.hstack([_seen(points), transform(inverse(pose), points)]), pose


def _two_views(random: np.random.Generator, count: int, flat: bool = False) -> _Exact:
    travel = random.normal((1, 0, 0), 0.3)
    pose = make_pose(_turn(random, 0.06), travel / np.linalg.norm(travel))
    depths = np.full((count, 1), 6.0) if flat else random.uniform(4, 12, (count, 1))
    points = _in_view(random, depths)
    rows = np.hstack([_seen(points), _seen(transform(pose, points))])
    if not flat:
        return rows, pose
    plane = pose[:3, :3] + np.outer(pose[:3, 3], (0, 0, 1 / depths[0, 0]))
    return rows, PINHOLE.matrix @ plane @ np.linalg.inv(PINHOLE.matrix)


def _planar_motion(random: np.random.Generator, count: int) -> _Exact:
    pose = planar_pose(random.normal(0, 0.1), random.normal(np.pi, 0.5))  # Driving forwards.
    points = _in_view(random, random.uniform(4, 12, (count, 1)))
    return np.hstack([_seen(points), _seen(transform(pose, points))]), pose


def _panorama(random: np.random.Generator, count: int) -> _Exact:
    """With square pixels, of `PINHOLE`'s width."""
    rotation = _turn(random, 0.05) @ planar_pose(random.uniform(0.2, 0.4), 0)[:3, :3]
    rays = _in_view(random, np.ones((count, 1)))
    both = np.stack([rays, transform(make_pose(rotation), rays)], axis=1)
    pixels = PINHOLE.matrix[0, 0] * both[..., :2] / both[..., 2:] + PINHOLE.matrix[:2, 2]
    return pixels.reshape(-1, 4), rotation


def _triangulation(random: np.random.Generator, count: int) -> _Exact:
    point = random.uniform(-1, 1, 3)
    turns, shifts = random.normal([[0, 0, 0], [0, 0, 8]], [[0.5], [1.0]], (count, 2, 3)).transpose(1, 0, 2)
    poses = np.dstack([Rotation.from_rotvec(turns).as_matrix(), shifts])
    return np.hstack([_seen(poses @ np.append(point, 1)), (PINHOLE.matrix @ poses).reshape(-1, 12)]), point


def _linear(random: np.random.Generator, count: int) -> _Exact:
    coefficients, unknowns = random.normal(size=(count, 3)), random.uniform(1, 3, 3)
    return np.column_stack([coefficients, coefficients @ unknowns]), unknowns


RECIPES: dict[str, tuple[Callable[[np.random.Generator, int], _Exact], slice, float]] = {
    'rigid': (_points, slice(3, 6), _METRE_NOISE),
    'levelled': (lambda random, count: _points(random, count, levelled=True), slice(3, 6), _METRE_NOISE),
    'mesh': (_mesh, slice(3, 6), _METRE_NOISE),
    'shape': (_shape, slice(0, 2), _PIXEL_NOISE),
    'absolute_pose': (_absolute_pose, slice(0, 2), _PIXEL_NOISE),
    'homography': (lambda random, count: _two_views(random, count, flat=True), slice(2, 4), _PIXEL_NOISE),
    'fundamental': (_two_views, slice(2, 4), _PIXEL_NOISE),
    'essential': (_two_views, slice(2, 4), _PIXEL_NOISE),
    'planar_motion': (_planar_motion, slice(2, 4), _PIXEL_NOISE),
    'panorama': (_panorama, slice(2, 4), _PIXEL_NOISE),
    'triangulation': (_triangulation, slice(0, 2), _PIXEL_NOISE),
    'linear': (_linear, slice(3, 4), _METRE_NOISE),
}
"""For each model: its exact rows, the columns that noise and a false match change, and the noise."""
