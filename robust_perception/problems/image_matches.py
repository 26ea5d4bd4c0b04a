"""What the models of matched pixels share."""

from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from robust_perception.problems.descent import Descending
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.rows import spread, width

Matches = TypeVar('Matches', bound='ImageMatches')


class ImageMatches(Descending, Mismatching):
    """Pixel (x1, y1) of image 1 matches (x2, y2) of image 2. Models and residuals are in pixels."""

    columns = 'x1 y1 x2 y2'
    unit = 'px'
    split = 2
    thinnest: ClassVar[float] = 0.5
    """The least width of the points in one image, in noise bounds."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(np.ascontiguousarray(rows))

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        # For points spread evenly, a line passes near one far more often than a point lands near it.
        return float(np.hypot(*self._spreads)) * self.residual_dims / 2

    @cached_property
    def _spreads(self) -> tuple[float, float]:
        return spread(self.rows[:, :2]), spread(self.rows[:, 2:])

    @cached_property
    def _centres(self) -> np.ndarray:
        return np.median(self.rows, axis=0).reshape(2, 2)

    @cached_property
    def by_column(self) -> np.ndarray:
        return np.ascontiguousarray(self.rows.T)

    @cached_property
    def normalisers(self) -> tuple[np.ndarray, np.ndarray]:
        """For each image, the 3x3 map that brings its points to the origin and to unit size."""
        first, second = (
            np.array([[1, 0, -x], [0, 1, -y], [0, 0, size or 1]]) / (size or 1)
            for (x, y), size in zip(self._centres, self._spreads, strict=True)
        )
        return first, second

    @cached_property
    def normalised(self) -> np.ndarray:
        """The rows as (n, 2, 3): each image's point, normalised and homogeneous."""
        points = np.ones((self.size, 2, 3))
        points[:, :, :2] = self.rows.reshape(-1, 2, 2)
        return np.ascontiguousarray(np.einsum('kij,nkj->nki', np.array(self.normalisers), points))

    def normalised_like(self: Matches, other: 'ImageMatches') -> Matches:
        """Saves measuring the spread again, for matches taken from the same two images."""
        self._spreads, self._centres = other._spreads, other._centres
        return self

    def subset(self: Matches, chosen: np.ndarray) -> Matches:
        return super().subset(chosen).normalised_like(self)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        widths = width(self.rows[inliers, :2], 1), width(self.rows[inliers, 2:], 1)
        if max(widths) <= bound / 2 or min(widths) <= bound * self.thinnest:
            return f'lie on one line or at one point in image {1 + np.argmin(widths)}'
        return None
