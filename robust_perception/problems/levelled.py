"""A yaw and a translation from matched points whose z axes both point up."""

from typing import Any

import numpy as np

from robust_perception.problems.point_matches import PointMatches


class Levelled(PointMatches):
    parameter_count = 4
    levelled = True
    degenerate_layout = 'on one vertical line or at one point'

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        sine = correlation[..., 0, 1] - correlation[..., 1, 0]
        yaw = np.arctan2(sine, correlation[..., 0, 0] + correlation[..., 1, 1])
        rotation = np.zeros(correlation.shape)
        rotation[..., 0, 0] = rotation[..., 1, 1] = np.cos(yaw)
        rotation[..., 1, 0], rotation[..., 0, 1], rotation[..., 2, 2] = np.sin(yaw), -np.sin(yaw), 1
        return rotation

    def layout(self, inliers: np.ndarray) -> np.ndarray:
        return self.source[inliers, :2]

    def leverage(self, inliers: np.ndarray) -> float:
        return float(np.sqrt(self.source[inliers, :2].var(axis=0).sum()))
