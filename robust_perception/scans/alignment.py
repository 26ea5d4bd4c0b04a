"""A verified pose between two scans, in the clouds' own frames and units."""

from dataclasses import dataclass, field, replace

import numpy as np

from robust_perception.geometry.poses import covariance_at, inverse, make_pose, rotated_covariance, transform
from robust_perception.scans.evidence import Evidence
from robust_perception.scans.scan import Scan
from robust_perception.scans.surface import Surface
from robust_perception.scans.uncertainty import pose_covariance


@dataclass(frozen=True, eq=False)
class Alignment:
    pose: np.ndarray
    covariance: np.ndarray
    overlap: float
    conflict: float
    evidence: Evidence
    solved_by: str = 'tracked'
    # The rest come from a global search only.
    true_matches: np.ndarray = field(default_factory=lambda: np.empty((0, 6)))
    matches: int = 0
    levelled: bool = False
    noise_bound: float | None = None
    gap: float | None = None

    @classmethod
    def at(
        cls, source: Scan, target: Scan, evidence: Evidence, covariance: np.ndarray | None = None
    ) -> 'Alignment':
        """From a polished pose between the surfaces, and its covariance there if that is known."""
        polished = evidence.pose
        if covariance is None:
            covariance = pose_covariance(source.surface, target.surface, polished)
        units, lever = np.repeat([source.surface.voxel, 1.0], 3), -polished[:3, :3] @ source.surface.origin
        covariance = covariance_at(covariance * np.outer(units, units), lever)
        pose = in_units(source.surface, target.surface, polished)
        return cls(pose, covariance, evidence.overlap, evidence.conflict, evidence)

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


def in_units(source: Surface, target: Surface, pose: np.ndarray) -> np.ndarray:
    """A pose between the surfaces as one between their clouds."""
    rotation = pose[:3, :3]
    return make_pose(rotation, source.voxel * pose[:3, 3] + target.origin - rotation @ source.origin)
