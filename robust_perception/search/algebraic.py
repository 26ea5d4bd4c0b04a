"""Errors that are linear in the model, for IBCO to descend on from far away.

A residual in pixels divides such an error by a depth or a gradient. Far from the answer that divisor can
be zero or negative, and the residual's derivative then says nothing of where the answer lies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_perception.problems.descent import Descending
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.triangulation import Triangulation


class Algebraic(NamedTuple):
    """The errors `rows` x, roughly in pixels, of a homogeneous x. Its methods are those of `Descending`."""

    rows: np.ndarray
    start: np.ndarray
    model_of: Callable[[np.ndarray], np.ndarray]
    on_sphere: bool = False
    """x has unit length. Otherwise its last entry is 1."""

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.einsum('nki,i->nk', self.rows, x), axis=1)

    def linearised(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobians = np.einsum('nki,ji->nkj', rows, _across(x)) if self.on_sphere else rows[:, :, :-1]
        return np.einsum('nki,i->nk', rows, x), jacobians

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return _unit(x + step @ _across(x)) if self.on_sphere else x + np.append(step, 0)


def algebraic(problem: Descending, model: np.ndarray) -> Algebraic | None:
    """None if the problem's own error is linear."""
    if isinstance(problem, Homography):
        return _transfer(problem, model)
    if isinstance(problem, Fundamental):
        return _epipolar(problem, model)
    return _reprojection(problem, model) if isinstance(problem, Triangulation) else None


def _transfer(problem: Homography, model: np.ndarray) -> Algebraic:
    """The transfer error times the depth, which is fixed at 1 for the middle of image 1."""
    (right, left), (forth, back) = problem.normalisers, problem.denormalisers
    rows, entries = problem.equations(slice(None)), _unit(left @ model @ forth)
    start = np.append(entries[:8] / np.copysign(max(abs(entries[8]), 1e-3), entries[8]), 1)
    return Algebraic(rows / left[0, 0], start, lambda x: back @ x.reshape(3, 3) @ right)


def _epipolar(problem: Fundamental, model: np.ndarray) -> Algebraic:
    """x2' F x1 in normalised coordinates. `moved` gives the matrix rank 2."""
    right, left = problem.denormalisers
    rows = problem.equations(slice(None)) * np.sqrt(left[0, 0] * right[0, 0])
    start = _unit(problem.normalised_model(model))
    return Algebraic(
        rows, start, lambda x: problem.moved(problem.in_pixels(x.reshape(3, 3)), np.zeros(7)), True
    )


def _reprojection(problem: Triangulation, model: np.ndarray) -> Algebraic:
    """The reprojection error times the depth, over a typical depth."""
    cameras, middle = problem.cameras, problem.guess(np.ones(problem.size))
    depth = np.median(np.abs(cameras[:, 2] @ np.append(middle, 1))) or 1.0
    rows = (cameras[:, :2] - problem.rows[:, :2, None] * cameras[:, 2:]) / depth
    return Algebraic(rows, np.append(model, 1), lambda x: x[:3])


def _across(x: np.ndarray) -> np.ndarray:
    return np.linalg.svd(x[None])[2][1:]


def _unit(entries: np.ndarray) -> np.ndarray:
    return entries.ravel() / (np.linalg.norm(entries) or 1.0)
