"""Models that start from a linear guess and descend on their geometric residual."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from robust_perception.compiled import inlined
from robust_perception.problems.least_squares import damped_step, moments_of, sandwich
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
        used = weights > 0
        return self._descended(model, self.rows.compress(used, axis=0), weights[used])

    def _descended(self, model: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A model that is refined often replaces this with a kernel that calls `descended`."""
        return _levenberg_marquardt(self.linearised, self.moved, model, rows, weights, ())

    def step_covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        errors, jacobians = self.linearised(model, self.rows[weights > 0])
        return sandwich(jacobians, errors, weights[weights > 0])


def _levenberg_marquardt(
    linearised: Callable[..., tuple[np.ndarray, np.ndarray]],
    moved: Callable[..., np.ndarray],
    model: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    given: tuple[Any, ...],
) -> np.ndarray:
    """The two functions are as the methods of `Descending`, and take `given` too."""
    errors, jacobians = linearised(model, rows, *given)
    moments, damping = moments_of(errors, jacobians, weights), 1e-8
    for _ in range(_MOST_STEPS):
        step, promised = damped_step(moments, damping)
        if not promised > _TOLERANCE * moments[-1, -1]:
            break
        trial = moved(model, step, *given)
        errors, jacobians = linearised(trial, rows, *given)
        trial_moments = moments_of(errors, jacobians, weights)
        if trial_moments[-1, -1] < moments[-1, -1]:
            model, moments, damping = trial, trial_moments, damping / 10
        else:
            damping = max(30 * damping, 1e-4)
    return model


descended = inlined(_levenberg_marquardt)
