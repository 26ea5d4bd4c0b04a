"""Matches of a 640 by 480 camera that moves, and published ones."""

import csv

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose, transform

MIDDLE = np.array([320.0, 240.0])
CAMERA = np.array([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])


def turn(*degrees):
    return make_pose(Rotation.from_rotvec(np.radians(degrees)).as_matrix())


def moved_camera(pose, seed=0, count=150, false_share=0.3, depth=None, lengths=(500, 500), k1=0, noise=0.4):
    random = np.random.default_rng(seed)
    rays = np.insert(random.uniform(-MIDDLE, MIDDLE, (20 * count, 2)) / lengths[0], 2, 1, axis=1)
    depths = random.uniform(4, 12, len(rays)) if depth is None else depth(rays)
    moved = transform(pose, rays * depths[:, None])
    both = np.stack([rays[:, :2], moved[:, :2] / moved[:, 2:]], axis=1)
    pixels = both * (1 + k1 * np.sum(both**2, axis=2, keepdims=True)) * np.reshape(lengths, (2, 1))
    shown = (depths > 0) & (moved[:, 2] > 0) & np.all(np.abs(both[:, 1]) * lengths[1] < MIDDLE, axis=1)
    rows = random.normal(pixels[shown][:count] + MIDDLE, noise).reshape(-1, 4)
    false = round(false_share * count)
    rows[:false, 2:] = random.uniform(0, 2 * MIDDLE, (false, 2))
    return rows


def published(data, name):
    """The rows, the first camera, and the pose with a translation of length 1 or 0."""
    with open(data / 'matches2d/index.csv') as file:
        entry = next(row for row in csv.DictReader(file) if row['file'] == name)
    camera, rotation, travel = (np.array(entry[key].split(), float) for key in ('K1', 'R', 't'))
    pose = make_pose(rotation.reshape(3, 3), travel / np.linalg.norm(travel) if len(travel) else None)
    return np.loadtxt(data / 'matches2d' / name, delimiter=',', skiprows=1), camera.reshape(3, 3), pose
