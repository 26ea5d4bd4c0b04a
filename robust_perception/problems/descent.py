"""Models that start from a linear guess and descend on their geometric residual."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from robust_perception.compiled import inlined, kernel
from robust_perception.problems.least_squares import damped_step, moments_of_terms, sandwich
from robust_perception.problems.rows import RowProblem

_MOST_STEPS = 25
# A descent ends when its next step promises less than this share of the cost.
_TOLERANCE = 1e-5


class Descending(RowProblem):
    @abstractmethod
    def guess(self, weights: np.ndarray) -> np.ndarray:
        """A model from the algebraic error."""

    @abstractmethod
    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The model after a step."""

    def solve(self, weights: np.ndarray) -> np.ndarray:
        return self.refine(self.guess(weights), weights)

    def refine(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._descended(model, *_used(self.rows, np.ascontiguousarray(weights, float)))

    def _descended(self, model: np.ndarray, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """A model that is refined often replaces this with a kernel that calls `descended`."""
        return _levenberg_marquardt(self.terms, self.moved, model, rows, roots, ())

    def step_covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        errors, jacobians = self.linearised(model, self.rows[weights > 0])
        return sandwich(jacobians, errors, weights[weights > 0])


@kernel
def _used(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have weight, and the roots of their weights."""
    used, roots, count = np.empty(rows.shape), np.empty(len(rows)), 0
    for i in range(len(rows)):
        if weights[i] > 0:
            for column in range(rows.shape[1]):
                used[count, column] = rows[i, column]
            roots[count], count = np.sqrt(weights[i]), count + 1
    return used[:count], roots[:count]


def _levenberg_marquardt(
    terms: Callable[..., np.ndarray],
    moved: Callable[..., np.ndarray],
    model: np.ndarray,
    rows: np.ndarray,
    roots: np.ndarray,
    given: tuple[Any, ...],
) -> np.ndarray:
    """`terms` and `moved` are as the methods, and take `given` too. `roots` are those of the weights."""
    moments, damping = moments_of_terms(terms(model, rows, roots, *given)), 1e-8
    for _ in range(_MOST_STEPS):
        step, promised = damped_step(moments, damping)
        if not promised > _TOLERANCE * moments[-1, -1]:
            break
        trial = moved(model, step, *given)
        trial_moments = moments_of_terms(terms(trial, rows, roots, *given))
        if trial_moments[-1, -1] < moments[-1, -1]:
            model, moments, damping = trial, trial_moments, damping / 10
        else:
            damping = max(30 * damping, 1e-4)
    return model


descended = inlined(_levenberg_marquardt)
