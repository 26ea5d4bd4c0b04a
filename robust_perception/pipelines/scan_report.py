"""What the scan pipeline gives out for one scan."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import covariance_at, inverse, rotated_covariance, transform
from robust_perception.pipelines.scan_tracker import UNKNOWN_COVARIANCE, Located, Track


class Link(NamedTuple):
    """A transform for TF."""

    parent: str
    child: str
    pose: np.ndarray


@dataclass(frozen=True, eq=False)
class Fix:
    """The base in the world frame, which is the map or the odometry frame."""

    world_frame: str
    base_frame: str
    sensor_from_base: np.ndarray
    located: Located
    track: Track

    @property
    def pose(self) -> np.ndarray:
        return self.located.pose @ self.sensor_from_base

    @property
    def covariance(self) -> np.ndarray:
        return covariance_at(self.located.covariance, self.pose[:3, 3] - self.located.pose[:3, 3])

    def twist(self) -> tuple[np.ndarray, np.ndarray]:
        """Linear and angular velocity in the base's frame, and their covariance."""
        alignment, seconds = self.located.alignment, self.track.duration / SECOND
        if alignment is None or seconds <= 0:
            return np.zeros(6), UNKNOWN_COVARIANCE
        motion = inverse(self.sensor_from_base) @ self.track.motion @ self.sensor_from_base
        turn = Rotation.from_matrix(motion[:3, :3]).as_rotvec()
        # Along an arc, the chord points half the turn away from the heading.
        travel = Rotation.from_rotvec(-turn / 2).apply(motion[:3, 3])
        base = alignment.pose @ self.sensor_from_base
        one_end = covariance_at(alignment.covariance, base[:3, 3] - alignment.pose[:3, 3])
        return np.append(travel, turn) / seconds, 2 * rotated_covariance(one_end, base[:3, :3].T) / seconds**2

    def aligned_points(self) -> np.ndarray:
        surface = self.located.scan.surface
        return transform(self.located.pose, surface.points * surface.voxel + surface.origin)

    def match_ends(self) -> np.ndarray:
        """(n, 2, 3): each true match of a global search, its source end where the scan now lies."""
        alignment = self.located.alignment
        matches = np.empty((0, 6)) if alignment is None else alignment.true_matches
        ends = (
            transform(self.located.pose, matches[:, :3]),
            transform(self.located.reference_pose, matches[:, 3:]),
        )
        return np.stack(ends, axis=1)


@dataclass(frozen=True, eq=False)
class ScanReport:
    stamp: int
    status: str
    reason: str
    fix: Fix | None = None
    link: Link | None = None
    warning: str = ''
    """What is amiss although the pose is good."""
    values: dict[str, Any] = field(default_factory=dict)
