"""A 6DOF pose and a scale from matched points."""

from typing import Any

import numpy as np

from robust_perception.problems.point_matches import Rigid
from robust_perception.problems.rows import spread


class SimilarityTransform(Rigid):
    """The model is a 4x4 matrix whose rotation is multiplied by the scale. Lengths are the target's."""

    parameter_count = 7
    keeps_lengths = False

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.scale = 2**0.5 * spread(self.target)

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        rotation = super()._linear_part(correlation, variance)
        factor = np.einsum('...ij,...ji->...', rotation, correlation) / np.maximum(variance, 1e-300)
        return rotation * factor[..., None, None]

    def leverage(self, inliers: np.ndarray) -> float:
        source, target = (points[inliers].var(axis=0).sum() for points in (self.source, self.target))
        return super().leverage(inliers) * float(np.sqrt(target / source)) if source else 0.0

    def positions(self) -> np.ndarray:
        return np.hstack([self.source * (spread(self.target) / (spread(self.source) or 1)), self.target])

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        return {'scale': float(np.linalg.norm(model[:3, 0]))}
