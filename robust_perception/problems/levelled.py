"""A yaw and a translation from matched points whose z axes both point up."""

import numpy as np

from robust_perception.geometry.poses import yaw_rotation
from robust_perception.problems.point_matches import PointMatches


class Levelled(PointMatches):
    parameter_count = 4
    levelled = True
    degenerate_layout = 'on one vertical line or at one point'

    def _rotation(self, correlation: np.ndarray) -> np.ndarray:
        sine, cosine = correlation[0, 1] - correlation[1, 0], correlation[0, 0] + correlation[1, 1]
        return yaw_rotation(np.arctan2(sine, cosine))

    def leverage(self, inliers: np.ndarray) -> float:
        return float(np.sqrt(self.source[inliers, :2].var(axis=0).sum()))
