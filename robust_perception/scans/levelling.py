"""Which way is up, from a scan's own surfaces."""

import numpy as np

from robust_perception.geometry.poses import UP
from robust_perception.scans.surface import Surface

# How far from level or plumb a surface may be and still count, as the estimate closes in.
_TOLERANCES_DEG = (25, 15, 10, 6, 4, 4)
_UPRIGHT_DEG = 10
# Randomly oriented surfaces reach 0.19.
_UPRIGHT_SHARE = 0.4


def estimate_up(surface: Surface) -> np.ndarray | None:
    """The direction near z that floors face and walls lie along, or None if the scene has no such axis."""
    rows = np.flatnonzero(surface.flat)
    normals = surface.normals[rows[:: 1 + len(rows) // 2000]]
    up = UP
    for tolerance in np.radians(_TOLERANCES_DEG):
        rise = ((normals @ up) ** 2).astype(np.float32)
        # Squared sines stand for squared angles. The floor under the exponents avoids slow denormals.
        floors, walls = np.exp(np.maximum(np.array([rise - 1, -rise]) / float(tolerance) ** 2, -50))
        # The last term holds the estimate still about any axis that the surfaces leave free.
        cost = (normals.T * (walls - floors)) @ normals - (1 + 0.01 * len(normals)) * np.outer(up, up)
        up = np.linalg.eigh(cost)[1][:, 0]
        up = up if up[2] > 0 else -up
    along, limit = np.abs(normals @ up), np.radians(_UPRIGHT_DEG)
    upright = np.count_nonzero((along > np.cos(limit)) | (along < np.sin(limit)))
    return up if upright > _UPRIGHT_SHARE * len(normals) else None
