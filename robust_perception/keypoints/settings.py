"""The settings of the match estimation pipeline."""

from dataclasses import dataclass, field
from typing import Any

from robust_perception.fitting.settings import MatchSettings
from robust_perception.problems.catalogue import MODELS
from robust_perception.settings import Declaration, setting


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
class MatchPipelineSettings(MatchSettings):
    model: str = setting(
        'rigid', 'What to fit. The fields of `matches` are named as its columns.', choices=tuple(MODELS)
    )
    rectified: bool = setting(
        False, 'The keypoints come from rectified images: use P of `camera_info`, and not K and D.'
    )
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
    invert: bool = setting(
        False, "Report the target in the source's frame. For `essential`, that is the motion from 1 to 2."
    )
    transform_timeout: float = setting(0.1, 'How long matches wait for `base_frame`.', unit='s', high=5)
