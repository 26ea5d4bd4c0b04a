"""A generated town with a ring road."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.simulation.scene import Scene, box, convex

_ROAD_RADIUS = 35.0
_SENSOR_HEIGHT = 1.8
_LANE = 2.0


def town(random: np.random.Generator) -> Scene:
    def lots(count: int, nearest: float, farthest: float) -> list[tuple[float, float, float]]:
        """Places on either side of the road."""
        radii = _ROAD_RADIUS + random.choice([-1, 1], count) * random.uniform(nearest, farthest, count)
        angles = random.uniform(0, 2 * np.pi, count)
        return [(r * np.cos(a), r * np.sin(a), 0.0) for r, a in zip(radii, angles, strict=True)]

    parts = [box((0, 0, -1), (400, 400, 1))]
    for lot in lots(45, 14, 34):
        width, depth, height = random.uniform((5, 5, 3), (13, 13, 14))
        parts.append(box(lot, (width, depth, height), random.uniform(0, np.pi)))
    parts += [box(lot, (4.3, 1.8, 1.5), random.uniform(0, np.pi)) for lot in lots(25, 5, 9)]
    parts += [box(lot, (0.25, 0.25, random.uniform(3, 7))) for lot in lots(30, 3, 10)]
    for x, y, _ in lots(35, 5, 16):
        height = random.uniform(3.5, 6)
        parts.append(box((x, y, 0), (0.4, 0.4, height)))
        parts.append(convex(random.normal((x, y, height), random.uniform(0.5, 0.9), (30, 3))))
    return Scene(parts)


def road_pose(distance: float) -> np.ndarray:
    """The sensor of a vehicle this far along the road, swaying by up to 2 degrees."""
    angle = distance / _ROAD_RADIUS
    sway = np.radians(2) * np.sin([distance / 3, distance / 5])
    rotation = Rotation.from_euler('xyz', [*sway, angle + np.pi / 2]).as_matrix()
    return make_pose(
        rotation, np.array([_ROAD_RADIUS * np.cos(angle), _ROAD_RADIUS * np.sin(angle), _SENSOR_HEIGHT])
    )


def lane_pose(distance: float, backwards: bool = False) -> np.ndarray:
    """As `road_pose`, but wandering between lanes, so that a second lap does not meet the very same spots."""
    aside = np.array([0, _LANE * np.cos(distance / 70), 0])
    return road_pose(distance) @ make_pose(yaw_rotation(np.pi * backwards), -aside if backwards else aside)
