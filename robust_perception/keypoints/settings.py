"""The settings of the match estimation pipeline."""

from dataclasses import dataclass, field
from typing import Any

from robust_perception.fitting.settings import MatchSettings
from robust_perception.problems.catalogue import MODELS
from robust_perception.settings import Declaration, Settings, setting


class _Pixel(Declaration):
    """Two numbers that are no range, and so need not rise."""

    @property
    def allowed(self) -> str:
        return 'two numbers from 0 up, x and y'

    def _convert(self, value: Any) -> tuple[float, float]:
        x, y = (self._number(each, float) for each in value)
        if isinstance(value, str):
            raise ValueError
        return x, y


_PRINCIPAL_POINT = _Pixel(
    (0.0, 0.0),
    'Of both images of a `panorama`. 0 0 takes it from `camera_info`, calibrated or not.',
    unit='px',
)


@dataclass(frozen=True)
class LensSettings(Settings):
    rectified: bool = setting(
        False, 'The keypoints come from rectified images: use P of `camera_info`, and not K and D.'
    )


@dataclass(frozen=True)
class ImageSettings(LensSettings):
    features: str = setting('sift', 'The keypoints. ORB is quicker, and less exact.', choices=('sift', 'orb'))
    keypoints: int = setting(1500, 'The most in an image.', low=100, high=20_000)
    keyframe_share: float = setting(
        0.5,
        "An image becomes the keyframe when this share of the keyframe's most matches is left. 1 takes each.",
        high=1,
    )
    min_range: float = setting(0.0, "Nearer keypoints are left out, as the robot's own body.", unit='m')
    depth_offset: float = setting(
        0.02, 'The most between the stamps of an image and its depth.', unit='s', high=1
    )
    odom_frame: str = setting('odom', "With depth, the fixed frame of the matches' points.")
    base_frame: str = setting(
        '',
        'The frame at whose first pose `odom_frame` lies. Empty takes the camera, with x forward and z up.',
    )


@dataclass(frozen=True)
class MatchPipelineSettings(LensSettings, MatchSettings):
    model: str = setting(
        'rigid', 'What to fit. The fields of `matches` are named as its columns.', choices=tuple(MODELS)
    )
    all_models: bool = setting(False, 'Finds every plane or body, as `fit_many` does. None goes onto TF.')
    two_cameras: bool = setting(False, 'Image 1 has a camera of its own, on `source_camera_info`.')
    principal_point: tuple[float, float] = field(
        default=_PRINCIPAL_POINT.default, metadata={'declaration': _PRINCIPAL_POINT}
    )
    source_frame: str = setting(
        'source', "The frame of the source points of 3D matches. The message's own is that of the target."
    )
    base_frame: str = setting(
        '', 'A frame fixed by TF to the source or the camera, to report in its place. Empty takes none.'
    )
    gravity_frame: str = setting(
        '', 'For `absolute_pose` in a map whose z is up: a TF frame whose z is up too. Empty takes none.'
    )
    invert: bool = setting(
        False, "Report the target in the source's frame. For `essential`, that is the motion from 1 to 2."
    )
    transform_timeout: float = setting(0.1, 'How long matches wait for TF.', unit='s', high=5)
