"""Models that start from a linear guess and descend on their geometric residual."""

from abc import abstractmethod

import numpy as np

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
        """Levenberg-Marquardt."""
        used = weights > 0
        rows, weights, damping = self.rows.compress(used, axis=0), weights[used], 1e-8
        moments = moments_of(*self.linearised(model, rows), weights)
        for _ in range(_MOST_STEPS):
            step, promised = damped_step(moments, damping)
            if not promised > _TOLERANCE * moments[-1, -1]:
                break
            trial = self.moved(model, step)
            trial_moments = moments_of(*self.linearised(trial, rows), weights)
            if trial_moments[-1, -1] < moments[-1, -1]:
                model, moments, damping = trial, trial_moments, damping / 10
            else:
                damping = max(30 * damping, 1e-4)
        return model

    def step_covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        errors, jacobians = self.linearised(model, self.rows[weights > 0])
        return sandwich(jacobians, errors, weights[weights > 0])
