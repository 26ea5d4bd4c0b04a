"""A scene of triangles, and a spinning LiDAR in it."""

from types import ModuleType

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from robust_perception.errors import InputError
from robust_perception.geometry.poses import inverse, transform, yaw_rotation

_CUBE = np.array([[x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (0.0, 1.0)])


def box(base: tuple[float, float, float], size: tuple[float, float, float], yaw: float = 0.0) -> np.ndarray:
    """The triangles, (n, 3, 3), of a box that stands on the point `base`."""
    return convex((_CUBE * size) @ yaw_rotation(yaw).T + base)


def convex(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points).simplices]


class Scene:
    def __init__(self, parts: list[np.ndarray]) -> None:
        vertices = np.concatenate(parts).reshape(-1, 3).astype(np.float32)
        self._caster = _import_open3d().t.geometry.RaycastingScene()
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
        motion: np.ndarray | None = None,
    ) -> np.ndarray:
        """The returns of one sweep, in the frame of a sensor at `pose`.

        With the sensor's `motion` over the sweep, `pose` is where it ends, and each return is in the
        frame that the sensor had when its azimuth, from 0 to a full turn, came round.
        """
        phases = np.tile(np.arange(columns) / columns, beams)
        azimuth, elevation = 2 * np.pi * phases, np.radians(np.linspace(*elevations, beams)).repeat(columns)
        level = np.cos(elevation)
        rays = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
        starts, directions = np.zeros_like(rays), rays
        if motion is not None:
            back, left = inverse(motion), 1 - phases[:, None]
            turns = Rotation.from_rotvec(left * Rotation.from_matrix(back[:3, :3]).as_rotvec())
            starts, directions = left * back[:3, 3], turns.apply(rays)
        cast = np.hstack([transform(pose, starts), directions @ pose[:3, :3].T]).astype(np.float32)
        ranges = self._caster.cast_rays(cast)['t_hit'].numpy() + random.normal(0, noise, len(rays))
        return rays[ranges < reach] * ranges[ranges < reach, None]


def phases_of(points: np.ndarray) -> np.ndarray:
    """When in its sweep, from 0 to 1, each return of `Scene.scan` was measured."""
    return (np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) + 1e-9) % 1


def _import_open3d() -> ModuleType:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(f'the simulated LiDAR needs Open3D, which `make setup` installs: {error}') from None
    return open3d
