"""The truncated loss of a model, and descent on it."""

import numpy as np

from robust_perception.estimators.task import Task

_MOST_STEPS, _LEAST_GAIN = 30, 1e-4
# In noise bounds. Reweighting divides by a residual, but by no less than this.
_LEAST_RESIDUAL = 1e-4


class TruncatedLoss:
    """A row costs its weight times min(residual / bound, 1). What the rows save on that is the gain."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.bounds = task.noise_range[1] * task.sigma
        self.weights = task.weights * task.sigma**2

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return self.task.problem.residuals(model)

    def gain(self, model: np.ndarray) -> float:
        return self._gain_of(self._losses(model))

    def descend(self, model: np.ndarray, to_beat: float = 0.0) -> tuple[np.ndarray, float]:
        """Least squares, weighted so that it lies above the loss and touches it. The gain never falls.

        It ends early if, at its pace, it would not reach the gain `to_beat`.
        """
        gain = self._gain_of(losses := self._losses(model))
        for steps_left in reversed(range(_MOST_STEPS)):
            if np.count_nonzero(losses < 1) < self.task.fewest:
                break
            trial = self.task.refine(model, (losses < 1) / np.maximum(losses, _LEAST_RESIDUAL))
            if not (won := self._gain_of(losses := self._losses(trial)) - gain) > 0:
                break
            model, gain = trial, gain + won
            if won < _LEAST_GAIN or gain + steps_left * won < to_beat:
                break
        return model, gain

    def _gain_of(self, losses: np.ndarray) -> float:
        return float(np.sum(self.weights * (1 - losses)))

    def _losses(self, model: np.ndarray) -> np.ndarray:
        return np.fmin(self.residuals(model) / self.bounds, 1.0)
