"""A map's upright structure from above, and where a scan's correlates with it. Lengths are in voxels."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

CELL = 4.0
# In cells. Tiles overlap by a scan's reach, and only those that hold something are kept.
_TILE, _REACH = 256, 32
_CORE = _TILE - 2 * _REACH
# Half a step moves a point at two thirds of the reach by one cell.
_HEADINGS = 72
_TURNS = np.exp(2j * np.pi * np.arange(_HEADINGS) / _HEADINGS)
# The side of a column in which a surface must fill three layers, one on another, to be upright.
_COLUMN = 2.0
# In cells. What is smoother than this is a blob that fits anywhere, and peaks this close are one.
_BLOB = 2
# About what a few walls give, so that a lone post does not match every scan.
_LEAST_POWER = 0.05


class Peaks(NamedTuple):
    """The plan fits at `turn * plan + shift`, all as x + iy."""

    turns: np.ndarray
    shifts: np.ndarray


class MapPlan:
    def __init__(self, points: np.ndarray) -> None:
        """`points` lie within a million voxels of the origin, with z up."""
        cells, counts = np.unique(_floor(_upright(points) / CELL), return_counts=True)
        weights = np.log1p(counts)
        self._tiles = [_tile(corner, cells, weights) for corner in _corners(cells)]

    def peaks(self, plan: np.ndarray, count: int) -> Peaks:
        """The best normalised correlations with `plan`, which is x + iy of upright surfaces about 0."""
        spectra = fft.rfft2(_templates(plan)).conj()
        found = [np.empty((3, 0), complex)]
        for corner, spectrum, norms in self._tiles:
            core = slice(_REACH, -_REACH)
            correlations = np.array([fft.irfft2(each * spectrum)[core, core] for each in spectra])
            scores = correlations.max(axis=0) / norms
            x, y = np.nonzero((scores == ndimage.maximum_filter(scores, 2 * _BLOB + 1)) & (scores > 0))
            turns = _TURNS[correlations[:, x, y].argmax(axis=0)]
            found.append(np.array([scores[x, y], turns, (corner + _REACH * (1 + 1j) + x + 1j * y) * CELL]))
        scores, turns, shifts = np.hstack(found)
        best = np.argsort(-scores.real)[:count]
        return Peaks(turns[best], shifts[best])


def _upright(points: np.ndarray) -> np.ndarray:
    """x + iy of each occupied layer of a column that has another just above it and just below."""
    x, y, z = (np.floor(points / (_COLUMN, _COLUMN, 1)).astype(np.int64) + (1 << 20)).T
    keys = np.sort(x << 42 | y << 21 | z)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    keys = keys[1:-1][keys[2:] - keys[:-2] == 2]
    return ((keys >> 42) + 1j * (keys >> 21 & (1 << 21) - 1) - ((1 << 20) - 0.5) * (1 + 1j)) * _COLUMN


def _floor(places: np.ndarray) -> np.ndarray:
    return np.floor(places.real) + 1j * np.floor(places.imag)


def _corners(cells: np.ndarray) -> np.ndarray:
    """Of the tiles whose cores lie near a cell, since a sensor stands beside the structure and not in it."""
    near = (cells[:, None] + _REACH / 2 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])).ravel()
    low = complex(near.real.min(initial=0), near.imag.min(initial=0))
    return np.unique(_floor((near - low) / _CORE)) * _CORE + low - _REACH * (1 + 1j)


def _tile(corner: complex, cells: np.ndarray, weights: np.ndarray) -> tuple[complex, np.ndarray, np.ndarray]:
    """Its corner, its spectrum, and how much structure is within reach of each cell of its core."""
    x, y = (cells.real - corner.real).astype(int), (cells.imag - corner.imag).astype(int)
    inside = (x >= 0) & (x < _TILE) & (y >= 0) & (y < _TILE)
    image = np.zeros((_TILE, _TILE), np.float32)
    image[x[inside], y[inside]] = weights[inside]
    image -= ndimage.gaussian_filter(image, _BLOB)
    power = ndimage.uniform_filter(image**2, _REACH)[_REACH:-_REACH, _REACH:-_REACH]
    return corner, fft.rfft2(image), np.sqrt(power + _LEAST_POWER)


def _templates(plan: np.ndarray) -> np.ndarray:
    """The plan at each heading, about the first cell and wrapped round the edges."""
    turned = _floor(_TURNS[:, None] * plan[np.abs(plan) < (_REACH - 1) * CELL] / CELL)
    images = np.zeros((_HEADINGS, _TILE, _TILE), np.float32)
    np.add.at(images, (np.arange(_HEADINGS)[:, None], turned.real.astype(int), turned.imag.astype(int)), 1)
    return np.log1p(images)
