"""A scan placed in the world, by odometry or in a map."""

from typing import Any, NamedTuple

import numpy as np

from robust_perception.scans.alignment import Alignment
from robust_perception.slam.odometry.prediction import UNKNOWN_COVARIANCE
from robust_perception.slam.odometry.raw_cloud import RawCloud


class Located(NamedTuple):
    pose: np.ndarray
    """Of the sensor, at the stamp."""
    covariance: np.ndarray
    cloud: RawCloud
    """With the motion that it was deskewed by."""
    scan_pose: np.ndarray
    """At the middle of the sweep."""
    voxel: float
    how: str
    """`origin`, `tracked`, `searched` or `predicted`."""
    values: dict[str, Any] = {}  # noqa: RUF012 - never changed
    search: Alignment | None = None
    reference_pose: np.ndarray = np.eye(4)
    """That of the cloud that it was searched for in."""
    velocity: np.ndarray | None = None
    velocity_covariance: np.ndarray = UNKNOWN_COVARIANCE
    """Both in the sensor's axes."""
    doubts: dict[str, str] = {}  # noqa: RUF012
    """By kind, what the pose rests on besides the scan, and what is amiss with the aids."""
    walk: np.ndarray = np.zeros(6)
    """See `Drift`."""
    run: object = None
    """It changes when odometry starts afresh."""
    clock_offset: int = 0
    """What is added to the scan's stamp to get that of the wheels."""

    def summary(self) -> dict[str, Any]:
        values: dict[str, Any] = {'solved_by': self.how, 'voxel': self.voxel, **self.values}
        if found := self.search:
            values['searched_by'] = found.solved_by
            values.update(noise_bound=found.noise_bound, levelled=found.levelled, certified=found.gap == 0)
            values.update(matches=found.matches, true_matches=len(found.true_matches))
        return values
