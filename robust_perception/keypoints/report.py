"""What the match pipeline gives out for one message."""

from dataclasses import dataclass, field
from typing import Any

from robust_perception.estimate import Estimate
from robust_perception.geometry.frame_tree import Link
from robust_perception.io.matches.columns import Matches
from robust_perception.keypoints.poses import FramedPose


@dataclass(frozen=True, eq=False)
class MatchReport:
    stamp: int
    frame: str
    """Of the target points, or the optical frame of image 2."""
    status: str
    reason: str
    received: Matches | None = None
    solved: Matches | None = None
    """As received, less the lens's distortion."""
    estimate: Estimate | None = None
    pose: FramedPose | None = None
    link: Link | None = None
    tf_fault: str = ''
    """Why a metric pose has no link."""
    warnings: tuple[str, ...] = ()
    """What is amiss although there may be an answer."""
    world: str = ''
    """The frame of the points of `absolute_pose`."""
    groups: tuple[Estimate, ...] = ()
    """With `all_models`, every one that is ok. `estimate` is the largest."""
    poses: tuple[FramedPose, ...] = ()
    """Of the groups."""
    values: dict[str, Any] = field(default_factory=dict)
