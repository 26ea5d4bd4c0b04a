"""How uncertain odometry has become. Covariances are of the sensor's pose in the world."""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import covariance_at, rotated_covariance

# The local map drifts by one scan's error in this many voxels of travel.
_VOXELS_A_DRIFT = 30.0
_DISPLACED = np.repeat([20.0, 1.0], 3) ** 2


class Drift(NamedTuple):
    covariance: np.ndarray = np.zeros((6, 6))
    unfixed: np.ndarray = np.zeros((6, 6))
    """What has been added in free directions since a scan last fixed them all."""
    walk: np.ndarray = np.zeros(6)
    """The sum of every step's variances, in the base's axes at that step. The graph takes differences."""

    def displaced(self) -> 'Drift':
        """By an unknown motion, which loops may then measure."""
        return Drift(self.covariance + np.diag(_DISPLACED), walk=self.walk + _DISPLACED)

    def after(
        self, shift: np.ndarray, voxel: float, of_fit: np.ndarray, carried: np.ndarray, base_axes: np.ndarray
    ) -> 'Drift':
        """`carried` is the covariance of a prediction in the directions that the scan left free."""
        added, unfixed = of_fit * min(1.0, float(np.linalg.norm(shift)) / (_VOXELS_A_DRIFT * voxel)), carried
        if carried.any() and self.unfixed.any():
            # A wrong velocity or scale errs alike in every step, so deviations add up, and not variances.
            ratio = np.sqrt(np.trace(self.unfixed) / np.trace(carried))
            carried = self.unfixed / ratio + (1 + ratio) * carried
            unfixed = self.unfixed + carried
        added = added + carried
        walk = self.walk + np.diagonal(rotated_covariance(added, base_axes.T))
        return Drift(covariance_at(self.covariance, shift) + added, unfixed, walk)
