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
    return jackknife(*patch_moments(source, target, pose, _PATCHES))


def jackknife(moments: np.ndarray, matches: int) -> np.ndarray:
    """Over patches of the scene, each with the weighted products of its points' derivatives and error.

    Neighbouring points share their errors. Counting them as independent would claim many times the precision.
    """
    total = moments.sum(axis=0) + 1e-6 * np.eye(moments.shape[1])
    others = total - moments
    shifts = np.linalg.solve(others[:, :-1, :-1], others[:, :-1, -1:])[..., 0]
    shifts -= shifts.mean(axis=0)
    variance = max(total[-1, -1] / max(1, matches), _LEAST_VARIANCE)
    return shifts.T @ shifts + _INDEPENDENT_SHARE * variance * np.linalg.inv(total[:-1, :-1])
