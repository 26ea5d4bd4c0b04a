"""A keyframe's points, placed in the map."""

from typing import NamedTuple

import numpy as np


class PlacedScan(NamedTuple):
    points: np.ndarray
    """(n, 3), about the sensor, which is at their origin. One a voxel."""
    pose: np.ndarray
    """From their frame into the map's."""
