"""KITTI .bin scans: little-endian float32 with no header, three or four to a point."""

import re

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.records import stack_axes
from robust_perception.limits import check_count

_WIDTH_BY_ENDING = {'.xyz32.bin': 3, '.xyzi32.bin': 4}
_FIX = 'end its name in .xyz32.bin for x y z, or in .xyzi32.bin for x y z intensity'
_MAX_COORDINATE = 1e10  # Over a third of random bit patterns are larger.
_TRIED_WIDTHS = range(3, 9)
_BLOCK = 840  # A multiple of every tried width, so that sampled blocks keep their columns.
_SAMPLED_BLOCKS = 32
_SIGNIFICANT = 60  # Columns that do not differ score about two for each column.


def parse_kitti(data: bytes, name: str) -> np.ndarray:
    if len(data) % 4:
        raise InputError(
            f'{len(data)} bytes are not whole float32 values: it is truncated or not a KITTI scan'
        )
    values = np.frombuffer(data, '<f4')
    if re.fullmatch(rb'[\t\r\n -~]{32,}', data[:4096]):
        raise InputError('it holds text, not float32 values: give it the extension of its format')
    if not values.view('<u4').any():
        raise InputError('it holds only zero bytes')
    width = _named_width(name) or _infer_width(values)
    check_count('it', len(values) // width, 'points')
    if len(values) % width:
        raise InputError(f'the file is truncated: {len(data)} bytes are not whole points of {width} floats')
    points = stack_axes(list(values.reshape(-1, width).T[:3]))
    _require_plausible(points[:: len(points) // 10_000 + 1])
    return points


def check_kitti_size(size: int, name: str) -> None:
    check_count('it', size // (4 * (_named_width(name) or 4)), 'points')


def _named_width(name: str) -> int | None:
    return next((width for ending, width in _WIDTH_BY_ENDING.items() if name.lower().endswith(ending)), None)


def _require_plausible(values: np.ndarray) -> None:
    # Drivers may mark a missing return with the largest float32.
    finite = np.abs(values[np.abs(values) < np.finfo(np.float32).max])
    if (finite > _MAX_COORDINATE).sum() > 0.05 * len(finite):
        raise InputError('it is not a KITTI scan: read as float32, its values are too large for coordinates')


def _infer_width(values: np.ndarray) -> int:
    """The size alone would mislead: a truncated four-float scan can be whole three-float points."""
    width = _width_from_content(_sample(values))
    if width in (3, 4):
        return width
    if width is not None:
        raise InputError(
            f'its values repeat every {width} floats, and a KITTI scan has 3 or 4 float32 a point. '
            f'If it is one all the same, {_FIX}'
        )
    fitting = [width for width in (3, 4) if len(values) % width == 0]
    if not fitting:
        raise InputError(f'{values.nbytes} bytes are not whole points of 3 or 4 floats: it may be truncated')
    if len(fitting) == 1:
        return fitting[0]
    _require_plausible(values)
    raise InputError(f'it is ambiguous whether a point has three floats or four: {_FIX}')


def _sample(values: np.ndarray) -> np.ndarray:
    blocks = len(values) // _BLOCK
    if blocks > _SAMPLED_BLOCKS:
        values = values[: blocks * _BLOCK].reshape(blocks, _BLOCK)[:: blocks // _SAMPLED_BLOCKS].ravel()
    return np.where(np.isfinite(values), values, np.float32(0))


def _width_from_content(values: np.ndarray) -> int | None:
    """At the true width the columns differ in distribution. At another, each is the same mixture."""
    scores = dict.fromkeys(_TRIED_WIDTHS, 0.0)
    for feature in (values, np.abs(values)):
        ordered = np.sort(feature)
        ranks = np.searchsorted(ordered, feature, 'left') + np.searchsorted(ordered, feature, 'right')
        standard = (ranks - ranks.mean()) / (ranks.std() or 1.0)
        for width in scores:  # The Kruskal-Wallis statistic.
            columns = (standard[column::width] for column in range(width))
            scores[width] += sum(column.sum() ** 2 / max(len(column), 1) for column in columns)
    best = max(scores.values())
    if best < _SIGNIFICANT:
        return None
    # A multiple of the true width scores as well, so take the smallest that explains nearly as much.
    width = next(width for width, score in scores.items() if score >= 0.9 * best - _SIGNIFICANT / 3)
    # A LiDAR that fires low and high beams in turn repeats every two points.
    if width in (6, 8) and scores[width // 2] > 0.55 * best and _halves_are_alike(values, width):
        return width // 2
    return width


def _halves_are_alike(values: np.ndarray, width: int) -> bool:
    """Whether the second half of each record could be another point, unlike a normal or a colour."""
    records = np.abs(values[: len(values) // width * width].astype(float)).reshape(-1, 2, width // 2)
    first, second = np.quantile(records, 0.95, axis=0)
    return bool((np.maximum(first, second) <= 3 * np.minimum(first, second)).all())
