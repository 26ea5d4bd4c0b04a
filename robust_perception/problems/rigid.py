"""A 6DOF pose from matched points."""

from typing import Any

import numpy as np

from robust_perception.geometry.poses import nearest_rotation
from robust_perception.problems.point_matches import PointMatches


class Rigid(PointMatches):
    parameter_count = 6
    levelled = False
    degenerate_layout = 'on one line or at one point'
    sample_size = 3

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        return nearest_rotation(correlation.swapaxes(-1, -2))
