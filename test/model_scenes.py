"""Random rows for the models `mesh` and `shape`, and their least costs by brute force."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import inverse, make_pose, transform


def turn(random):
    return Rotation.from_quat(random.normal(size=4)).as_matrix()


def mesh_scene(seed, count=60, noise=0.005, wrong=0, kinds=(0, 1, 2), directions=None, points=None):
    """Rows whose first `wrong` have a source point from anywhere, and the pose."""
    random = np.random.default_rng(seed)
    pose, kinds = make_pose(turn(random), random.normal(size=3)), np.resize(kinds, count)
    points = random.uniform(-1, 1, (count, 3)) if points is None else points
    directions = random.normal(size=(count, 3)) if directions is None else np.resize(directions, (count, 3))
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True) * (kinds[:, None] > 0)
    slides = np.where(kinds[:, None] == 1, directions, np.cross(directions, random.normal(size=(count, 3))))
    seen = np.vstack([random.uniform(-1, 1, (wrong, 3)), points[wrong:]]) + random.normal(
        0, noise, (count, 3)
    )
    return np.column_stack([transform(inverse(pose), seen), points + slides, directions, kinds]), pose


def shape_scene(seed, count=60, noise=0.5, wrong=0, extent=(1, 1, 1)):
    random = np.random.default_rng(seed)
    model = make_pose(100 * turn(random), np.array([320.0, 240.0, 0.0]))
    points = random.uniform(-1, 1, (count, 3))
    points[wrong:] *= extent
    seen = np.vstack([random.uniform(-1, 1, (wrong, 3)), points[wrong:]])
    return np.hstack([transform(model, seen)[:, :2] + random.normal(0, noise, (count, 2)), points]), model


def mesh_errors(rows, values):
    offsets = Rotation.from_rotvec(values[:3]).apply(rows[:, :3].copy()) + values[3:] - rows[:, 3:6]
    along = np.sum(offsets * rows[:, 6:9], axis=1, keepdims=True) * rows[:, 6:9]
    return np.choose(rows[:, 9:].astype(int), [offsets, offsets - along, along])


def shape_errors(rows, values):
    turned = Rotation.from_rotvec(values[:3]).apply(rows[:, 2:].copy())
    return 100 * values[3] * turned[:, :2] + 100 * values[4:] - rows[:, :2]


def least_cost(errors, rows, weights, starts=12):
    """The best of several descents by scipy."""
    roots = np.sqrt(weights)[:, None]
    guesses = np.hstack([Rotation.random(starts, random_state=0).as_rotvec(), np.ones((starts, 3))])
    return 2 * min(least_squares(lambda x: (roots * errors(rows, x)).ravel(), x).cost for x in guesses)


def cost(problem, model, weights):
    return weights @ problem.residuals(model) ** 2
