"""A scene of triangles, and a spinning LiDAR in it."""

import numpy as np
from scipy.spatial import ConvexHull

from robust_perception.dependencies import open3d
from robust_perception.geometry.poses import yaw_rotation

_CUBE = np.array([[x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (0.0, 1.0)])


def box(base: tuple[float, float, float], size: tuple[float, float, float], yaw: float = 0.0) -> np.ndarray:
    """The triangles, (n, 3, 3), of a box that stands on the point `base`."""
    return convex((_CUBE * size) @ yaw_rotation(yaw).T + base)


def convex(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points).simplices]


class Scene:
    def __init__(self, parts: list[np.ndarray]) -> None:
        vertices = np.concatenate(parts).reshape(-1, 3).astype(np.float32)
        self._caster = open3d('the simulated LiDAR').t.geometry.RaycastingScene()
        self._caster.add_triangles(vertices, np.arange(len(vertices), dtype=np.uint32).reshape(-1, 3))

    def scan(
        self,
        pose: np.ndarray,
        random: np.random.Generator,
        *,
        beams: int = 32,
        columns: int = 900,
        elevations: tuple[float, float] = (-25.0, 15.0),
        reach: float = 70.0,
        noise: float = 0.02,
    ) -> np.ndarray:
        """The returns of one sweep, in the frame of a sensor at `pose`, which may be one for each column."""
        azimuth = 2 * np.pi * np.tile(np.arange(columns) / columns, beams)
        elevation = np.radians(np.linspace(*elevations, beams)).repeat(columns)
        level = np.cos(elevation)
        rays = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
        directions = np.einsum('...ij,...j->...i', pose[..., :3, :3], rays.reshape(beams, columns, 3))
        cast = np.dstack(np.broadcast_arrays(pose[..., :3, 3], directions)).reshape(-1, 6).astype(np.float32)
        ranges = self._caster.cast_rays(cast)['t_hit'].numpy() + random.normal(0, noise, len(rays))
        return rays[ranges < reach] * ranges[ranges < reach, None]
