"""Undo a sensor's motion during its sweep. A velocity is linear and then angular, in its own axes."""

import numpy as np

from robust_perception.compiled import vectorised
from robust_perception.geometry.poses import make_pose, turn_by, turn_of


def velocity_of(motion: np.ndarray, seconds: float) -> np.ndarray:
    turn = turn_of(motion)
    # Along an arc, the chord points half the turn away from the heading.
    return np.append(turn_by(-turn / 2) @ motion[:3, 3], turn) / seconds


def motion_at(velocity: np.ndarray, seconds: float) -> np.ndarray:
    half = turn_by(velocity[3:] * seconds / 2)
    return make_pose(half @ half, half @ velocity[:3] * seconds)


def deskewed(points: np.ndarray, seconds: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Points that were measured at these times, as seen at time 0."""
    return _deskewed(*(np.require(each, float, ['C', 'W']) for each in (points, seconds, velocity)))


def deskewed_along(points: np.ndarray, shares: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Points that were measured at these shares of a path of evenly timed poses, in the path's frame."""
    return _deskewed_along(*(np.require(each, float, ['C', 'W']) for each in (points, shares, path)))


@vectorised
def _deskewed_along(points: np.ndarray, shares: np.ndarray, path: np.ndarray) -> np.ndarray:
    moved = np.empty_like(points)
    for i in range(len(points)):
        place = min(max(shares[i], 0.0), 1.0) * (len(path) - 1)
        k = min(int(place), len(path) - 2)
        x, y, z, share = points[i, 0], points[i, 1], points[i, 2], place - k
        for a in range(3):
            before = path[k, a, 0] * x + path[k, a, 1] * y + path[k, a, 2] * z + path[k, a, 3]
            after = path[k + 1, a, 0] * x + path[k + 1, a, 1] * y + path[k + 1, a, 2] * z + path[k + 1, a, 3]
            moved[i, a] = before + share * (after - before)
    return moved


@vectorised
def _deskewed(points: np.ndarray, seconds: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The exponential's series, to the third order: a sweep turns the sensor by a few degrees."""
    moved = np.empty_like(points)
    u, v, w, a, b, c = velocity[0], velocity[1], velocity[2], velocity[3], velocity[4], velocity[5]
    for i in range(len(points)):
        px, py, pz = x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for order in (3, 2, 1):
            share = seconds[i] / order
            x, y, z = (
                px + share * (u + b * z - c * y),
                py + share * (v + c * x - a * z),
                pz + share * (w + a * y - b * x),
            )
        moved[i, 0], moved[i, 1], moved[i, 2] = x, y, z
    return moved
