"""The map as it stands: the keyframes so far, under the latest correction."""

from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.slam.map.assembly import CorrectedPath, merged, poses_on_path
from robust_perception.slam.places.keyframe_selection import KeyframeSelector
from robust_perception.slam.places.loop_proposal import LoopProposer


class CorrectedPoses(NamedTuple):
    """In a team the poses come by their keys, since several robots share the same stamps."""

    frame: str
    poses: dict[str, np.ndarray]


class Mapper:
    """It only reads the other stages, so any thread may call it."""

    def __init__(self, selector: KeyframeSelector, proposer: LoopProposer) -> None:
        self.correction: CorrectedPath | CorrectedPoses | None = None
        self._selector, self._proposer = selector, proposer

    def follow(self, correction: CorrectedPath | CorrectedPoses) -> None:
        self.correction = correction

    def cloud(self) -> tuple[int, str, np.ndarray]:
        """The newest keyframe's stamp, the frame and the points."""
        correction, keyframes = self.correction, self._proposer.keyframes
        if correction is None:
            raise InputError('no corrected path has come from loop_closure')
        kept, voxel = list(keyframes.all), self._proposer.settings.map_voxel or keyframes.voxel
        if isinstance(correction, CorrectedPath):
            poses = poses_on_path(kept, *correction.on(self._selector.timeline))
        else:
            poses = correction.poses
        stamps = [each.visit.stamp for each in kept if each.visit and each.key in poses]
        points = merged(kept, poses, voxel) if voxel else np.empty((0, 3))
        return stamps[-1] if stamps else 0, correction.frame, points
