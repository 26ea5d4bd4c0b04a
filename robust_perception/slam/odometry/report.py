"""What scan odometry gives out for one scan."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robust_perception.geometry.frame_tree import SECOND, Link
from robust_perception.geometry.poses import covariance_at, inverse, rotated_covariance, transform
from robust_perception.io.messages.ros_libraries import quaternion_of
from robust_perception.scans.deskewing import motion_at, velocity_of
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.odometry.scan_tracking import UNKNOWN_COVARIANCE, Located, Track


@dataclass(frozen=True, eq=False)
class PoseEstimate:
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

    def as_odometry(self, scan: LidarScan) -> OdometryPose:
        pose = np.append(self.pose[:3, 3], quaternion_of(self.pose))
        frames = self.world_frame, self.base_frame
        return OdometryPose(scan.stamp, *frames, pose, self.covariance, scan.arrival)

    def twist(self) -> tuple[np.ndarray, np.ndarray]:
        """Linear and angular velocity in the base's frame, and their covariance."""
        alignment, velocity = self.located.alignment, self.track.velocity
        if alignment is None or velocity is None:
            return np.zeros(6), UNKNOWN_COVARIANCE
        seconds = self.track.duration / SECOND
        motion = inverse(self.sensor_from_base) @ motion_at(velocity, seconds) @ self.sensor_from_base
        base = alignment.pose @ self.sensor_from_base
        one_end = covariance_at(alignment.covariance, base[:3, 3] - alignment.pose[:3, 3])
        return velocity_of(motion, seconds), 2 * rotated_covariance(one_end, base[:3, :3].T) / seconds**2

    def aligned_points(self) -> np.ndarray:
        surface = self.located.scan.surface
        return transform(self.located.scan_pose, surface.points * surface.voxel + surface.origin)

    def match_ends(self) -> np.ndarray:
        """(n, 2, 3): each true match of a global search, its source end where the scan now lies."""
        alignment = self.located.alignment
        matches = np.empty((0, 6)) if alignment is None else alignment.true_matches
        sources = transform(self.located.scan_pose, matches[:, :3])
        return np.stack([sources, transform(self.located.reference_pose, matches[:, 3:])], axis=1)


@dataclass(frozen=True, eq=False)
class ScanReport:
    scan: LidarScan
    status: str
    reason: str
    estimate: PoseEstimate | None = None
    link: Link | None = None
    warning: str = ''
    """What is amiss although the pose is good."""
    values: dict[str, Any] = field(default_factory=dict)
    went_back: str = ''
    """What was done about stamps that have gone back."""
