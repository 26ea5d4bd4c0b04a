"""A scan pose's covariance. Lengths are in voxels."""

import numpy as np

from robust_perception.scans.refinement import patch_moments
from robust_perception.scans.surface import Surface

_PATCHES = 40
# The jackknife is a poor guess in a direction that few patches fix, so most of the textbook figure is added.
_INDEPENDENT_SHARE = 0.75
# As a share of the variance that ICP expects. Even identical clouds are not placed exactly.
_LEAST_VARIANCE = 0.01


def pose_covariance(source: Surface, target: Surface, pose: np.ndarray) -> np.ndarray:
    """A jackknife over patches of the scene, because neighbouring points share their errors.

    Counting the points as independent would claim many times the real precision.
    """
    moments, matches = patch_moments(source, target, pose, _PATCHES)
    total = moments.sum(axis=0) + 1e-6 * np.eye(7)
    others = total - moments
    shifts = np.linalg.solve(others[:, :6, :6], others[:, :6, 6:])[..., 0]
    shifts -= shifts.mean(axis=0)
    variance = max(total[6, 6] / max(1, matches), _LEAST_VARIANCE)
    return shifts.T @ shifts + _INDEPENDENT_SHARE * variance * np.linalg.inv(total[:6, :6])
