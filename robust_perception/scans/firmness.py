"""Whether a surface can fix a pose at all. Lengths are in voxels."""

import numpy as np
from scipy.linalg import eigh

from robust_perception.scans.surface import Surface

_SAMPLE = 3000
# Neighbourhoods longer than this span several scan lines, and invent planes across a corridor.
_COMPACT = 1.6


def firmness(surface: Surface) -> float:
    """The least share of any rigid motion that crosses the surface rather than slides along it.

    At most 1/3. It is near 0 for a plane, a corridor, a pipe or a dome.
    """
    rows = surface.sample(_SAMPLE)
    weights = _weights(surface, rows)
    if np.count_nonzero(weights) < 6:
        return 0.0
    weights /= weights.sum()
    points = surface.points[rows] - weights @ surface.points[rows]
    jacobians = plane_jacobians(points, surface.normals[rows])
    scatter = (points.T * weights) @ points
    motion = np.eye(6)
    motion[3:, 3:] = (np.trace(scatter) + 1) * np.eye(3) - scatter
    return float(eigh((jacobians.T * weights) @ jacobians, motion, eigvals_only=True)[0])


def _weights(surface: Surface, rows: np.ndarray) -> np.ndarray:
    return surface.reliability[rows] * (_COMPACT / np.maximum(surface.spreads[rows, 2], _COMPACT)) ** 8


def plane_jacobians(levers: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return np.hstack([normals, np.cross(levers, normals)])
