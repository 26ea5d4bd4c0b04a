"""Scenes sampled evenly from their surfaces, with no sensor and no occlusion.

A scene is a list of parallelograms, each a corner and two edges.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation


def floor(length, width, height=0.0):
    return [np.array([[-length / 2, -width / 2, height], [length, 0, 0], [0, width, 0]])]


def wall(start, end, height):
    return [np.array([[*start, 0], [*np.subtract(end, start), 0], [0, 0, height]], float)]


def block(x, y, size, yaw=0.0):
    """Four sides and a top."""
    a, b, c = (yaw_rotation(yaw) * size).T
    low = np.array([x, y, 0]) - (a + b) / 2
    return list(np.array([(low, a, c), (low, b, c), (low + a, b, c), (low + b, a, c), (low + c, a, b)]))


def yard(random, blocks=12, poles=10, side=50.0, aligned=False):
    scene = floor(side, side)
    for _ in range(blocks):
        yaw = 0.0 if aligned else random.uniform(0, np.pi)
        scene += block(*random.uniform(-0.4 * side, 0.4 * side, 2), random.uniform(1.5, 7, 3), yaw)
    for _ in range(poles):
        scene += block(*random.uniform(-0.4 * side, 0.4 * side, 2), (0.3, 0.3, random.uniform(3, 6)))
    return scene


def corridor(length=60.0, width=4.0):
    sides = (wall((-length / 2, y), (length / 2, y), 3) for y in (-width / 2, width / 2))
    return floor(length, width) + [face for side in sides for face in side]


def empty_room(length=24.0, width=15.0):
    return floor(length, width) + block(0, 0, (length, width, 4))[:4]


def aisles():
    racks = [block(x, y, (8, 1.2, 4)) for x in np.arange(-50, 51, 10) for y in np.arange(-40, 41, 5)]
    return floor(110, 90) + [face for rack in racks for face in rack]


def silo(radius=10.0):
    angles = np.linspace(0, 2 * np.pi, 181)
    rim = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return floor(1.4 * radius, 1.4 * radius) + [wall(rim[i], rim[i + 1], 8)[0] for i in range(180)]


def sample(scene, random, density=12.0, noise=0.02):
    """About `density` points to the square metre."""
    faces = np.array(scene)
    areas = np.linalg.norm(np.cross(faces[:, 1], faces[:, 2]), axis=1)
    faces = faces[random.choice(len(faces), int(density * areas.sum()), p=areas / areas.sum())]
    u, v = random.random((2, len(faces), 1))
    return faces[:, 0] + u * faces[:, 1] + v * faces[:, 2] + random.normal(0, noise, (len(faces), 3))


def random_pose(random, reach=6.0, tilt=0.03):
    rotation = Rotation.from_euler('xyz', [*random.uniform(-tilt, tilt, 2), random.uniform(0, 2 * np.pi)])
    return make_pose(rotation.as_matrix(), [*random.uniform(-reach, reach, 2), random.uniform(1, 2)])


def view(scene, pose, random, radius=np.inf, **sampling):
    """A fresh sample of the scene within `radius` of a frame at `pose`, in that frame."""
    points = transform(inverse(pose), sample(scene, random, **sampling))
    return points[np.linalg.norm(points[:, :2], axis=1) < radius]


def pair(scene, random, other=None, reach=6.0, **viewing):
    """Source, target, and the pose from one to the other. The target shows `other` if that is given."""
    first, second = random_pose(random, reach), random_pose(random, reach)
    source, target = view(scene, first, random, **viewing), view(other or scene, second, random, **viewing)
    return source, target, inverse(second) @ first


def is_near(pose, truth, distance=0.1, degrees=0.3):
    return pose is not None and bool(np.all(np.less(pose_error(pose, truth), (distance, degrees))))
