"""What the models of matched pixels share."""

import math
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.algebra import applied, entries_of
from robust_perception.problems.descent import Descending
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.rows import median

Matches = TypeVar('Matches', bound='ImageMatches')


class ImageMatches(Descending, Mismatching):
    """Pixel (x1, y1) of image 1 matches (x2, y2) of image 2. Models and residuals are in pixels."""

    columns = 'x1 y1 x2 y2'
    unit = 'px'
    split = 2
    thinnest: ClassVar[float] = 0.5
    """The least width of the points in one image, in noise bounds."""

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        # For points spread evenly, a line passes near one far more often than a point lands near it.
        return math.hypot(*self._frames[:, 2].tolist()) * self.residual_dims / 2

    @cached_property
    def _frames(self) -> np.ndarray:
        """For each image, the middle of its points and their `spread`."""
        frames = np.zeros((2, 3))
        if self.size:
            frames[:, :2] = median(self.rows).reshape(2, 2)
            frames[:, 2] = median(_distances(self.rows, frames))
        return frames

    @cached_property
    def normalisers(self) -> tuple[np.ndarray, np.ndarray]:
        """For each image, the 3x3 map that brings its points to the origin and to unit size."""
        maps = _maps(self._frames)
        return maps[0, 0], maps[0, 1]

    @cached_property
    def denormalisers(self) -> tuple[np.ndarray, np.ndarray]:
        maps = _maps(self._frames)
        return maps[1, 0], maps[1, 1]

    @cached_property
    def normalised(self) -> np.ndarray:
        """The rows as (n, 2, 3): each image's point, normalised and homogeneous."""
        return _normalised(self.rows, *self.normalisers)

    def normalised_like(self: Matches, other: 'ImageMatches') -> Matches:
        """Saves measuring the spread again, for matches taken from the same two images."""
        self._frames = other._frames
        return self

    def subset(self: Matches, chosen: np.ndarray) -> Matches:
        return super().subset(chosen).normalised_like(self)

    def places(self) -> np.ndarray:
        return self.rows[:, :2]

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return _roots(self.residual_table(np.ascontiguousarray(model)[None]))

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        widths = [pixel_width(self.rows, inliers, column) for column in (0, 2)]
        if max(widths) <= bound / 2 or min(widths) <= bound * self.thinnest:
            return f'lie on one line or at one point in image {1 + np.argmin(widths)}'
        return None


@kernel
def pixel_width(rows: np.ndarray, chosen: np.ndarray, column: int) -> float:
    """The RMS distance of the chosen pixels from the line that fits them best."""
    count = x = y = xx = xy = yy = 0.0
    for i in range(len(rows)):
        if chosen[i]:  # Welford's update, which is exact far from the origin too.
            count, dx, dy = count + 1, rows[i, column] - x, rows[i, column + 1] - y
            x, y, share = x + dx / count, y + dy / count, 1 - 1 / count
            xx, xy, yy = xx + share * dx * dx, xy + share * dx * dy, yy + share * dy * dy
    return np.sqrt(max(0.0, (xx + yy) / 2 - np.sqrt((xx - yy) ** 2 / 4 + xy**2)) / count)


@kernel
def _roots(table: np.ndarray) -> np.ndarray:
    roots = np.empty(table.shape[1])
    for i in range(len(roots)):
        roots[i] = np.sqrt(np.float64(table[0, i]))
    return roots


@kernel
def _distances(rows: np.ndarray, frames: np.ndarray) -> np.ndarray:
    distances = np.empty((len(rows), 2))
    for i in range(len(rows)):
        for k in range(2):
            x, y = rows[i, 2 * k] - frames[k, 0], rows[i, 2 * k + 1] - frames[k, 1]
            distances[i, k] = np.sqrt(x * x + y * y)
    return distances


@kernel
def _maps(frames: np.ndarray) -> np.ndarray:
    """The two normalisers, and their inverses."""
    maps = np.zeros((2, 2, 3, 3))
    for k in range(2):
        size = frames[k, 2] or 1.0
        for a in range(2):
            maps[0, k, a, a], maps[0, k, a, 2] = 1 / size, -frames[k, a] / size
            maps[1, k, a, a], maps[1, k, a, 2] = size, frames[k, a]
            maps[a, k, 2, 2] = 1.0
    return maps


@kernel
def _normalised(rows: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    points, maps = np.empty((len(rows), 2, 3)), (entries_of(first), entries_of(second))
    for i in range(len(rows)):
        for k in range(2):
            points[i, k, 0], points[i, k, 1], points[i, k, 2] = applied(
                maps[k], rows[i, 2 * k], rows[i, 2 * k + 1]
            )
    return points
