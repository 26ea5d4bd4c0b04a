"""Sites to survey, real and simulated, and how far a survey of one is from the truth."""

import csv
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from robust_perception.geometry.poses import inverse, make_pose, pose_error, yaw_rotation
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import road_pose, town

_HOUSE_SPACING = 14.0


class Shot(NamedTuple):
    points: np.ndarray
    pose: np.ndarray | None
    """In the site. None for a scan from elsewhere."""


def published(folder: Path) -> list[Shot]:
    """The scans of a folder with a `poses.csv`."""
    with (folder / 'poses.csv').open(newline='') as stream:
        rows = list(csv.reader(stream))[1:]
    return [
        Shot(rp.read_cloud(folder / name), np.array([*numbers, 0, 0, 0, 1], float).reshape(4, 4))
        for name, *numbers in rows
    ]


def ring_road(random: np.random.Generator, count: int, spacing: float, **sensor: int) -> list[Shot]:
    scene = town(random)
    poses = [road_pose(spacing * index) for index in range(count)]
    return [Shot(scene.scan(pose, random, **sensor), pose) for pose in poses]


def terrace(random: np.random.Generator, count: int, cars: int) -> list[Shot]:
    """A street of identical houses, where only the parked cars tell one place from the next."""
    parts = [box((0, 0, -1), (800, 800, 1))]
    for x in _HOUSE_SPACING * np.arange(-8, count + 8):
        parts += [box((x, 13, 0), (9, 8, 7)), box((x + 3, -12, 0), (7, 6, 4)), box((x, 6, 0), (0.3, 0.3, 5))]
    for x in random.uniform(-1, count, cars) * _HOUSE_SPACING:
        parts.append(box((x, random.choice([-5, 4]), 0), (4.3, 1.8, 1.5), random.normal(0, 0.3)))
    scene = Scene(parts)
    places = random.uniform((-4, -2, 1.5), (4, 2, 1.9), (count, 3))
    places[:, 0] += 0.8 * _HOUSE_SPACING * np.arange(count)
    poses = [make_pose(np.eye(3), place) for place in places]
    return [Shot(scene.scan(pose, random), pose) for pose in poses]


def offices(random: np.random.Generator, count: int, desks: int) -> list[Shot]:
    """Identical rooms along a corridor, but for their desks. One scan in each, and one outside its door."""
    middle = 3.0 * (count - 1)
    parts = [box((0, 0, z), (200, 200, 1)) for z in (-1, 3)]
    parts += [box((middle, y, 0), (6 * count + 10, 0.2, 3)) for y in (-2.5, 6)]
    parts.append(box((-3, 0, 0), (0.2, 14, 3)))
    parts.append(box((2 * middle + 3, 0, 0), (0.2, 14, 3)))
    places = []
    for x in range(0, 6 * count, 6):
        parts += [box((x + 3, 3, 0), (0.2, 6, 3)), box((x - 2.5, 4.5, 0), (0.8, 2, 2.2))]
        parts += [box((x - 1.2, 0, 0), (3.6, 0.2, 3)), box((x + 2.5, 0, 0), (1, 0.2, 3))]
        for along, across, height, yaw in random.uniform((-2, 3.5, 0.7, 0), (2, 5.5, 1.6, 3), (desks, 4)):
            parts.append(box((x + along, across, 0), (1.4, 0.7, height), yaw))
        places += [(x + random.uniform(0, 1.5), random.uniform(1, 2.2)), (x + random.uniform(0.8, 1.8), -1)]
    scene, sensor = Scene(parts), {'beams': 64, 'columns': 720, 'elevations': (-50, 50), 'noise': 0.005}
    poses = [make_pose(np.eye(3), np.array([*place, 1.5])) for place in places]
    return [Shot(scene.scan(pose, random, **sensor), pose) for pose in poses]


def write_shuffled(
    shots: list[Shot], folder: Path, random: np.random.Generator
) -> dict[str, np.ndarray | None]:
    """Saves each scan under a random number, turned by a random yaw. Returns the true pose of each file."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = {}
    for number, index in enumerate(random.permutation(len(shots))):
        (points, pose), turn = shots[index], yaw_rotation(random.uniform(0, 2 * np.pi))
        name = f'scan{number:02}.pcd'
        write_cloud(folder / name, points @ turn)
        truth[name] = None if pose is None else pose @ make_pose(turn, np.zeros(3))
    return truth


def worst_error(poses: dict[str, np.ndarray], truth: dict[str, np.ndarray | None]) -> tuple[float, float]:
    """Metres and degrees, of any placed scan as seen from any other. Infinite if one is from elsewhere."""
    errors = [(0.0, 0.0)]
    for one, other in permutations(poses, 2):
        if truth[one] is not None and truth[other] is not None:
            errors.append(pose_error(inverse(poses[one]) @ poses[other], inverse(truth[one]) @ truth[other]))
        else:
            errors.append((np.inf, np.inf))
    return tuple(np.max(errors, axis=0))
