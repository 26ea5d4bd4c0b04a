"""A yaw and a translation from matched points whose z axes both point up."""

from typing import Any

import numpy as np

from robust_perception.geometry.poses import nearest_yaw
from robust_perception.problems.point_matches import PointMatches


class Levelled(PointMatches):
    parameter_count = 4
    levelled = True
    degenerate_layout = 'on one vertical line or at one point'

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        return nearest_yaw(correlation.swapaxes(-1, -2))

    def layout(self, inliers: np.ndarray) -> np.ndarray:
        return self.source[inliers, :2]
