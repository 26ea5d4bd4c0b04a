"""The settings of the match estimation pipeline."""

from dataclasses import dataclass

from robust_perception.fitting.settings import MatchSettings
from robust_perception.problems.catalogue import MODELS
from robust_perception.settings import setting


@dataclass(frozen=True)
class MatchPipelineSettings(MatchSettings):
    model: str = setting(
        'rigid', 'What to fit. The fields of `matches` are named as its columns.', choices=tuple(MODELS)
    )
    rectified: bool = setting(
        False, 'The keypoints come from rectified images: use P of `camera_info`, and not K and D.'
    )
    two_cameras: bool = setting(False, 'Image 1 has a camera of its own, on `source_camera_info`.')
    source_frame: str = setting(
        'source', "The frame of the source points of 3D matches. The message's own is that of the target."
    )
    base_frame: str = setting(
        '', 'A frame fixed by TF to the source or the camera, to report in its place. Empty takes none.'
    )
    invert: bool = setting(
        False, "Report the target in the source's frame. For `essential`, that is the motion from 1 to 2."
    )
    transform_timeout: float = setting(0.1, 'How long matches wait for `base_frame`.', unit='s', high=5)
