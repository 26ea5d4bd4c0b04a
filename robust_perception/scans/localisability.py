"""Whether a surface can fix a pose at all. Lengths are in voxels."""

import numpy as np

from robust_perception.compiled import vectorised
from robust_perception.scans.principal_shares import principal_shares
from robust_perception.scans.surface import Surface

_SAMPLE = 3000
# Neighbourhoods longer than this span several scan lines, and invent planes across a corridor.
_COMPACT = 1.6


def localisability(surface: Surface) -> float:
    """The least share of any rigid motion that crosses the surface rather than slides along it.

    At most 1/3. It is near 0 for a plane, a corridor, a pipe or a dome.
    """
    hessian, scatter = _moments(surface.points, surface.normals, *_weighted_sample(surface))
    motion = np.eye(6)
    motion[3:, 3:] = (np.trace(scatter) + 1) * np.eye(3) - scatter
    return float(principal_shares(hessian, motion)[0][0])


def _weighted_sample(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    rows = surface.reliable_sample(_SAMPLE)
    weights = surface.reliability[rows] * (_COMPACT / np.maximum(surface.spreads[rows, 2], _COMPACT)) ** 8
    return rows, weights / weights.sum() if len(rows) else weights


@vectorised
def _moments(
    points: np.ndarray, normals: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point-to-plane Hessian and the points' scatter, both about their centre."""
    hessian, scatter = np.zeros((6, 6)), np.zeros((3, 3))
    cx = cy = cz = 0.0
    for k, i in enumerate(rows):
        cx, cy, cz = (
            cx + weights[k] * points[i, 0],
            cy + weights[k] * points[i, 1],
            cz + weights[k] * points[i, 2],
        )
    for k, i in enumerate(rows):
        x, y, z = lever = points[i, 0] - cx, points[i, 1] - cy, points[i, 2] - cz
        nx, ny, nz = normals[i, 0], normals[i, 1], normals[i, 2]
        jacobian = nx, ny, nz, y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
        for a in range(6):
            for b in range(6):
                hessian[a, b] += weights[k] * jacobian[a] * jacobian[b]
        for a in range(3):
            for b in range(3):
                scatter[a, b] += weights[k] * lever[a] * lever[b]
    return hessian, scatter
