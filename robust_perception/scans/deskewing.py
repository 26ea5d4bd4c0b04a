"""Undo a sensor's motion during its sweep. A velocity is linear and then angular, in its own axes."""

import math

import numpy as np

from robust_perception.compiled import vectorised
from robust_perception.geometry.poses import make_pose, turn_by


def velocity_of(motion: np.ndarray, seconds: float) -> np.ndarray:
    (a, b, c), (d, e, f), (g, h, i) = motion[:3, :3].tolist()
    sine = math.hypot(h - f, c - g, d - b) + 1e-30  # Twice over, as is the cosine below.
    turn = np.array([h - f, c - g, d - b]) * (math.atan2(sine, a + e + i - 1) / sine)
    # Along an arc, the chord points half the turn away from the heading.
    return np.append(turn_by(-turn / 2) @ motion[:3, 3], turn) / seconds


def motion_at(velocity: np.ndarray, seconds: float) -> np.ndarray:
    half = turn_by(velocity[3:] * seconds / 2)
    return make_pose(half @ half, half @ velocity[:3] * seconds)


def deskewed(points: np.ndarray, seconds: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Points that were measured at these times, as seen at time 0."""
    return _deskewed(*(np.require(each, float, ['C', 'W']) for each in (points, seconds, velocity)))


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
