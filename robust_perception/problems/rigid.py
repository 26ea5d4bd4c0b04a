"""A 6DOF pose from matched points."""

import numpy as np

from robust_perception.problems.point_matches import PointMatches


class Rigid(PointMatches):
    parameter_count = 6
    levelled = False
    degenerate_layout = 'on one line or at one point'

    def _rotation(self, correlation: np.ndarray) -> np.ndarray:
        left, _, right = np.linalg.svd(correlation.T)
        if np.linalg.det(left @ right) < 0:
            left[:, 2] *= -1
        return left @ right

    def leverage(self, inliers: np.ndarray) -> float:
        variances = np.linalg.eigvalsh(np.cov(self.source[inliers].T, bias=True))
        return float(np.sqrt(max(0.0, variances[0] + variances[1])))
