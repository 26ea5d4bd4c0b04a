"""Matches as named columns, and the PointCloud2 that carries them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Estimate
from robust_perception.fitting.fit import fit
from robust_perception.fitting.inputs import scores_of, sigma_of, table_of, weights_of
from robust_perception.fitting.many.fit_many import fit_groups
from robust_perception.fitting.pairs import matcher_scores
from robust_perception.geometry.camera import Camera
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import transform
from robust_perception.io.messages.point_cloud2 import decode_fields, encode_fields
from robust_perception.problems.catalogue import MODELS

if TYPE_CHECKING:
    from sensor_msgs.msg import PointCloud2

TWO_VIEWS = ('homography', 'fundamental', 'essential', 'planar_motion', 'panorama')
ONE_VIEW = ('shape', 'absolute_pose')
ONE_CAMERA_A_VIEW = (*TWO_VIEWS, *ONE_VIEW)
"""The models whose pixels a calibration applies to. A row of `triangulation` brings its own camera."""
_OPTIONAL = ('sigma', 'weight', 'score')

Cameras = tuple[Camera, Camera]
"""Of image 1 and of image 2. The image of a model with one view is image 2, the target."""


@dataclass(frozen=True, eq=False)
class Matches:
    model: str
    rows: np.ndarray
    sigma: np.ndarray | None = None
    weight: np.ndarray | None = None
    cameras: Cameras | None = None
    principal_point: Any = None
    """For `panorama`, in place of those of the cameras."""
    score: np.ndarray | None = None

    @classmethod
    def from_columns(cls, model: str, names: Sequence[str], table: np.ndarray) -> 'Matches':
        """From the columns that `wanted_columns` chose."""
        optional = {name: table[:, names.index(name)] for name in _OPTIONAL if name in names}
        rows, (sigma, weight, score) = table[:, : len(names) - len(optional)], map(optional.get, _OPTIONAL)
        return cls(model, rows, sigma, weight, score=score)

    def columns(self) -> dict[str, np.ndarray]:
        names = model_columns(self.model, self.rows.shape[1] - 1)
        optional = {name: getattr(self, name) for name in _OPTIONAL if getattr(self, name) is not None}
        return dict(zip(names, self.rows.T, strict=True)) | optional

    def seen_by(self, cameras: Cameras) -> 'Matches':
        """With the lenses' distortion taken out of the pixels."""
        rows = self.rows.copy()
        rows[:, :2] = cameras[self.model not in TWO_VIEWS].undistorted(rows[:, :2])
        if self.model in TWO_VIEWS:
            rows[:, 2:] = cameras[1].undistorted(rows[:, 2:])
        return replace(self, rows=rows, cameras=cameras)

    @property
    def intrinsics(self) -> np.ndarray | None:
        if not self.cameras:
            return None
        return (
            self.cameras[1].matrix
            if self.model in ONE_VIEW
            else np.array([each.matrix for each in self.cameras])
        )

    def projected(self, model: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The pixels of points under a model with one view."""
        seen = transform(model, points)
        if self.model == 'shape' or not self.cameras:
            return seen[:, :2]
        return self.cameras[1].pixels(seen[:, :2] / np.where(seen[:, 2:] > 0, seen[:, 2:], np.nan))

    def fit(self, **settings: Any) -> Estimate:
        return fit(self.model, self.rows, **self._arguments(), **settings)

    def fit_groups(self, **settings: Any) -> list[Estimate]:
        return fit_groups(self.model, self.rows, **self._arguments(), **settings)

    def _arguments(self) -> dict[str, Any]:
        of_rows = {'weights': self.weight, 'sigma': self.sigma, 'scores': self.score}
        return of_rows | {'intrinsics': self.intrinsics, 'principal_point': self.principal_point}


def require_image_model(model: str) -> None:
    if model not in (*TWO_VIEWS, 'absolute_pose'):
        raise InputError(f'images give the models {", ".join(TWO_VIEWS)} and absolute_pose, not {model}')


def model_columns(model: str, unknowns: int = 1) -> list[str]:
    """`unknowns` matters to `linear` only."""
    columns = MODELS[model].columns
    return [*(f'a{i + 1}' for i in range(max(unknowns, 1))), 'b'] if '...' in columns else columns.split()


def wanted_columns(model: str, offered: Sequence[str]) -> list[str]:
    """The model's columns, and then those of `sigma`, `weight` and `score` that are on offer."""
    offered = [name.lower() for name in offered]
    # Counted, so that a gap or an a0 shows as a missing column instead of being passed over.
    unknowns = len({name for name in offered if re.fullmatch(r'a\d+', name)})
    return model_columns(model, unknowns) + [name for name in _OPTIONAL if name in offered]


def unpack_matches(model: str, message: Any) -> Matches:
    offered = [field.name for field in message.fields]
    names, lowered = wanted_columns(model, offered), {name.lower() for name in offered}
    if missing := [name for name in names if name.lower() not in lowered]:
        suited = [each for each in MODELS if {name.lower() for name in model_columns(each)} <= lowered]
        raise InputError(
            f'the matches have no field {", ".join(missing)}: '
            f'the model {model} takes {MODELS[model].columns}, '
            f'and they have {" ".join(offered) or "none"}'
            + (f', which suit the model {" or ".join(suited)}' if suited and model not in suited else '')
        )
    return Matches.from_columns(model, names, decode_fields(message, names, 'matches'))


def pack_matches(
    model: str,
    rows: Any,
    header: Any = None,
    *,
    stamp: Any = None,
    frame_id: str | None = None,
    sigma: Any = None,
    weights: Any = None,
    scores: Any = None,
) -> 'PointCloud2':
    """The `matches` message of the `match_estimation` node, from the arguments of `fit`. It needs ROS.

    `stamp` (a Time of rclpy or of a message, or whole nanoseconds) and `frame_id` override a copy of
    `header`. The fields are float64, so map coordinates keep their precision.
    """
    from std_msgs.msg import Header

    table = table_of(model, rows)
    sigma_of(sigma, len(table))
    weights_of(weights, len(table))
    sigma, weights = (None if each is None else np.asarray(each, float) for each in (sigma, weights))
    scores = matcher_scores(rows) if scores is None else scores
    scores = None if scores is None else scores_of(scores, len(table))
    header = Header() if header is None else header
    if not isinstance(header, Header):
        raise InputError(f'header must be a std_msgs Header, not {type(header).__name__}')
    if not isinstance(frame_id, str | None):
        raise InputError(f'frame_id must be text, not {frame_id!r}')
    own = Header(frame_id=header.frame_id if frame_id is None else frame_id)
    own.stamp.sec, own.stamp.nanosec = divmod(_nanoseconds(header.stamp if stamp is None else stamp), SECOND)
    return encode_fields(Matches(model, table, sigma, weights, score=scores).columns(), own)


def _nanoseconds(stamp: Any) -> int:
    count = (
        stamp.sec * SECOND + stamp.nanosec
        if hasattr(stamp, 'nanosec')
        else getattr(stamp, 'nanoseconds', stamp)
    )
    if not isinstance(count, Integral) or not 0 <= int(count) < 2**31 * SECOND:
        raise InputError(
            f'stamp must be a Time, or whole nanoseconds from 0 up to the year 2038, not {stamp!r}'
        )
    return int(count)
