"""A report's map from above: the view, the cloud as an image, and the lines over it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.report.contents import Report

BACKGROUND, STATION, _ACCEPTED, _REJECTED = '#0d1522', '#ffd166', '#3ee08f', '#ff4d6d'
_RESULT, _COMPARISONS = '#ffb020', ('#c792ff', '#f5f5f5', '#ff9ecb')
LOST = '#ff3df2'
SHADES = 16
_RAMP = np.array([[13, 21, 34], [38, 57, 84], [66, 132, 180], [130, 204, 236], [226, 246, 255]])
PALETTE = np.column_stack(
    [np.interp(range(SHADES), (0, 1, 5, 10, SHADES - 1), channel) for channel in _RAMP.T]
).astype(np.uint8)
"""The colour of each shade: nothing, the ground, and ever taller things."""

_MOST_PIXELS, _FEWEST_PIXELS = 1600, 150
_LAYERS = 32
_CHUNK, _SAMPLE = 1_000_000, 200_000
# The view leaves out this percentage of the points on each side, so that strays do not shrink the map.
_STRAYS = 0.3
# Pixels half as wide fill 4 times as many on a surface, and no more once each point has its own.
_LEAST_GAIN = 1.7
# More would hide the map.
_MOST_REJECTED_DRAWN = 1500


class Layer(NamedTuple):
    name: str
    colour: str
    points: np.ndarray


@dataclass(frozen=True, eq=False)
class MapPlan:
    """Positions are (x, y) in metres from `corner`, so that they stay exact in a browser's float32."""

    corner: np.ndarray
    size: np.ndarray
    shades: np.ndarray
    """Rows of `PALETTE` that cover the view, the top row first."""
    paths: list[Layer]
    accepted: Layer
    rejected: Layer
    """Their points are (m, 2, 2): the ends of the loops to draw."""
    stations: dict[str, np.ndarray]

    @property
    def rejected_opacity(self) -> float:
        return float(min(0.9, 4 / np.sqrt(len(self.rejected.points) + 1)))


def plan_of(report: Report) -> MapPlan | None:
    """None if there is nothing to draw."""
    points = np.asarray(report.points).reshape(-1, 3)
    paths = {name: np.asarray(path, float).reshape(-1, 3) for name, path in report.paths.items()}
    stations = {name: np.asarray(at, float) for name, at in report.stations.items() if np.isfinite(at).all()}
    drawn = [loop for loop in report.loops if loop.ends is not None]
    ends = np.array([loop.ends for loop in drawn], float).reshape(-1, 2, 3)
    usable, accepted = finite_rows(ends.reshape(-1, 6)), np.array([loop.accepted for loop in drawn], bool)

    sample = _finite(points[:: 1 + len(points) // _SAMPLE])
    bulk = np.percentile(sample, (_STRAYS, 100 - _STRAYS), axis=0) if len(sample) else sample
    shown = _finite(np.vstack([bulk, *paths.values(), *stations.values(), ends.reshape(-1, 3)]))[:, :2]
    if report.grid and report.grid[0].size and not len(bulk):
        cells, resolution, origin = report.grid
        shown = np.vstack([shown, origin, np.add(origin, resolution * np.array(cells.shape[::-1]))])
    if not len(shown):
        return None
    low, high = shown.min(axis=0), shown.max(axis=0)
    longest = (high - low).max() or 1.0
    size = np.maximum(high - low, longest / 3) + 0.08 * longest
    corner = (low + high - size) / 2

    colours = [_RESULT, *np.take(_COMPARISONS, np.arange(len(paths)), mode='wrap').tolist()]
    ends = ends[:, :, :2] - corner
    rejected = ends[usable & ~accepted]
    return MapPlan(
        corner,
        size,
        _shades(points, corner, size, bulk[1, 2] - bulk[0, 2]) if len(bulk) else np.zeros((1, 1), np.uint8),
        [
            Layer(name, colour, np.where(finite_rows(path)[:, None], path[:, :2] - corner, np.nan))
            for (name, path), colour in zip(paths.items(), colours, strict=False)
        ],
        _loops(report, True, ends[usable & accepted]),
        _loops(report, False, rejected[:: 1 + (len(rejected) - 1) // _MOST_REJECTED_DRAWN or 1]),
        {name: at[:2] - corner for name, at in stations.items()},
    )


def _loops(report: Report, accepted: bool, drawn: np.ndarray) -> Layer:
    verdict, colour = ('accepted', _ACCEPTED) if accepted else ('rejected', _REJECTED)
    total = sum(bool(loop.accepted) == accepted for loop in report.loops)
    label = f'{verdict} {report.loops_name}: {total:,}' + f' ({len(drawn):,} drawn)' * (len(drawn) < total)
    return Layer(label, colour, drawn)


def _finite(points: np.ndarray) -> np.ndarray:
    usable = finite_rows(points)
    return points if usable.all() else points[usable]


def _shades(points: np.ndarray, corner: np.ndarray, size: np.ndarray, height: float) -> np.ndarray:
    """By how many heights are occupied above a pixel. Unlike the top height, no ceiling hides the walls."""
    shape = _resolution(points, corner, size)
    pixel = size[0] / shape[1]
    layers = _occupancy(points, corner, size, shape, _LAYERS, np.clip(height / _LAYERS, pixel / 4, pixel))
    counts = layers.sum(axis=2, dtype=np.uint8)[::-1]
    tall = np.percentile(counts[counts > 0], 97) if counts.any() else 1
    # A flat map, as from a 2D scanner, is all walls.
    shares = np.clip((np.arange(_LAYERS + 1) - 1) / (tall - 1), 0, 1) if tall > 1 else np.ones(_LAYERS + 1)
    shades = np.round(1 + shares * (SHADES - 2)).astype(np.uint8)
    shades[0] = 0
    return shades[counts]


def _resolution(points: np.ndarray, corner: np.ndarray, size: np.ndarray) -> tuple[int, int]:
    """The most rows and columns at which the points still merge into surfaces."""

    def shape(pixels: float) -> tuple[int, int]:
        columns, rows = np.ceil(pixels * size / size.max()).astype(int)
        return rows, columns

    rows, columns = np.nonzero(_occupancy(points, corner, size, shape(_MOST_PIXELS), 1, 1.0)[:, :, 0])

    def filled(pixels: float) -> int:
        image, scale = np.zeros((int(pixels) + 2,) * 2, bool), pixels / _MOST_PIXELS
        image[(rows * scale).astype(int), (columns * scale).astype(int)] = True
        return int(np.count_nonzero(image))

    pixels = float(_MOST_PIXELS)
    while pixels > _FEWEST_PIXELS and filled(pixels) < _LEAST_GAIN * filled(pixels / 2):
        pixels /= 1.2
    return shape(pixels)


def _occupancy(
    points: np.ndarray,
    corner: np.ndarray,
    size: np.ndarray,
    shape: tuple[int, int],
    layers: int,
    thickness: float,
) -> np.ndarray:
    """Heights wrap round the layers, so a hill costs no resolution."""
    occupied = np.zeros((*shape, layers), bool)
    for start in range(0, len(points), _CHUNK):
        x, y, z = _finite(points[start : start + _CHUNK]).T.astype(float)
        x, y = (x - corner[0]) * (shape[1] / size[0]), (y - corner[1]) * (shape[0] / size[1])
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        layer = np.floor(z[inside] / thickness + 0.5).astype(np.int64) % layers
        occupied[y[inside].astype(int), x[inside].astype(int), layer] = True
    return occupied
