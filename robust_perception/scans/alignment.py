"""A verified pose between two scans, in the clouds' own frames and units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robust_perception.compiled import together
from robust_perception.geometry.poses import covariance_at, inverse, make_pose, rotated_covariance, transform
from robust_perception.scans.evidence import weigh
from robust_perception.scans.scan import Scan
from robust_perception.scans.uncertainty import pose_covariance


@dataclass(frozen=True, eq=False)
class Alignment:
    pose: np.ndarray
    covariance: np.ndarray
    overlap: float
    conflict: float
    # The rest come from a global search only.
    true_matches: np.ndarray = field(default_factory=lambda: np.empty((0, 6)))
    matches: int = 0
    levelled: bool = False
    noise_bound: float | None = None
    gap: float | None = None

    @classmethod
    def at(cls, source: Scan, target: Scan, polished: np.ndarray) -> 'Alignment':
        """With the evidence for a pose between the surfaces, which the caller still has to judge."""
        jobs: tuple[Callable[[], Any], ...] = (
            lambda: weigh(source, target, [polished]),
            lambda: pose_covariance(source.surface, target.surface, polished),
        )
        [evidence], covariance = together(*jobs)
        rotation, voxel = evidence.pose[:3, :3], source.surface.voxel
        lever = -rotation @ source.surface.origin
        units = np.repeat([voxel, 1.0], 3)
        covariance = covariance * np.outer(units, units)
        pose = make_pose(rotation, voxel * evidence.pose[:3, 3] + target.surface.origin + lever)
        return cls(pose, covariance_at(covariance, lever), evidence.overlap, evidence.conflict)

    def reversed(self) -> 'Alignment':
        covariance = rotated_covariance(
            covariance_at(self.covariance, -self.pose[:3, 3]), self.pose[:3, :3].T
        )
        swapped = np.roll(self.true_matches, 3, axis=1)
        return replace(self, pose=inverse(self.pose), covariance=covariance, true_matches=swapped)


def in_voxels(source: Scan, target: Scan, pose: np.ndarray) -> np.ndarray:
    """A pose between the clouds as one between their surfaces."""
    shift = transform(pose, source.surface.origin) - target.surface.origin
    return make_pose(pose[:3, :3], shift / source.surface.voxel)
