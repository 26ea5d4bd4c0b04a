"""A fitted model as the pose of one frame in another, and whether that may go onto TF."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from robust_perception.estimate import Estimate
from robust_perception.geometry.frame_tree import FrameTree
from robust_perception.geometry.poses import covariance_at, inverse, make_pose, rotated_covariance
from robust_perception.problems.catalogue import CALIBRATED

UNKNOWN_VARIANCE = 1e6


@dataclass(frozen=True, eq=False)
class FramedPose:
    parent: str
    child: str
    pose: np.ndarray
    covariance: np.ndarray
    metric: bool

    def of_frame(self, name: str, child_from_frame: np.ndarray) -> 'FramedPose':
        """Of another frame, fixed to the child. An offset in metres cannot be added without a scale."""
        pose = self.pose @ (child_from_frame if self.metric else make_pose(child_from_frame[:3, :3]))
        covariance = covariance_at(self.covariance, pose[:3, 3] - self.pose[:3, 3])
        return replace(self, child=name, pose=pose, covariance=covariance)

    def in_axes(self, name: str, rotation: np.ndarray) -> 'FramedPose':
        """From the same origin, along the axes of another frame."""
        covariance = rotated_covariance(self.covariance, rotation)
        return replace(self, parent=name, pose=make_pose(rotation) @ self.pose, covariance=covariance)

    def inverted(self) -> 'FramedPose':
        at_parent = covariance_at(self.covariance, -self.pose[:3, 3])
        covariance = rotated_covariance(at_parent, self.pose[:3, :3].T)
        return FramedPose(self.child, self.parent, inverse(self.pose), covariance, self.metric)

    def stated_covariance(self) -> np.ndarray:
        """Without a scale, the position's variances are a mark to test for, which a filter also heeds."""
        if self.metric:
            return self.covariance
        stated = UNKNOWN_VARIANCE * np.eye(6)
        stated[3:, 3:] = self.covariance[3:, 3:]
        return stated

    def tf_fault(self, frames: FrameTree) -> str | None:
        """How it would break the TF tree."""
        if not self.parent or not self.child:
            return 'header.frame_id or source_frame is empty'
        if (parent := frames.parent(self.child)) not in (None, self.parent):
            return f'{self.child!r} already has the parent {parent!r}: see base_frame and invert'
        if self.child in frames.ancestors(self.parent):
            return f'{self.parent!r} to {self.child!r} would close a loop: see source_frame and invert'
        return None


def framed_pose(model: str, estimate: Estimate, target: str, source: str) -> FramedPose | None:
    """The source in the target's frame. None for a model that is no pose."""
    matrix = estimate.model
    if model == 'panorama' and matrix is not None and estimate.covariance is not None:
        turning = block_diag(np.zeros((3, 3)), estimate.covariance[:3, :3])
        return FramedPose(target, source, make_pose(matrix), turning, metric=False)
    if matrix is None or matrix.shape != (4, 4):
        return None
    # A shape's shift is in pixels, so it has a rotation only.
    translation = None if model == 'shape' else matrix[:3, 3]
    pose = make_pose(matrix[:3, :3] / estimate.details.get('scale', 1.0), translation)
    covariance = UNKNOWN_VARIANCE * np.eye(6) if estimate.covariance is None else estimate.covariance
    metric = model not in CALIBRATED and 'scale' not in estimate.details
    return FramedPose(target, source, pose, covariance, metric)
