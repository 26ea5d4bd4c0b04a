"""IBCO's Algorithms 1 and 2: bisection on the size of the consensus, with alternating convex steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from robust_perception.estimators.task import Task
from robust_perception.problems.descent import Descending
from robust_perception.problems.linear import Linear
from robust_perception.search.algebraic import Algebraic
from robust_perception.search.hinge import least_slack, slack

# The hinge's corner is rounded over these shares of the bound in turn. The wide ones take few Newton steps.
_WIDTHS = (0.1, 0.01, 0.001)
_MOST_ALTERNATIONS, _LEAST_FALL = 50, 1e-3
# The shares of a step to try, where the linearisation promised too much.
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
# The slack of a known inlier that the model holds counts this many times.
_HELD = 1e3


@dataclass
class Bisection:
    """One run of Algorithm 2, on the task's own residual or on a stand-in for it.

    `model` has a consensus of `low`, and one of `high` was not reached. A ratio is a residual over its bound.
    """

    task: Task
    form: Descending | Algebraic
    noise_bound: float
    model: np.ndarray
    stopped: Callable[['Bisection'], bool]

    def __post_init__(self) -> None:
        task = self.task
        self._bounds = self.noise_bound * task.sigma
        self._ratios = self._ratios_of(self.model)
        self.low = self._count(self._ratios)
        self.high = int(np.count_nonzero((task.weights > 0) | task.known)) + 1

    def run(self) -> np.ndarray:
        while self.high > self.low + 1 and not self.stopped(self):
            self.aim_at((self.low + self.high) // 2)
        return self.model

    def aim_at(self, target: int) -> bool:
        """Keeps the best model on the way to a consensus of this size, and says whether it got there."""
        for model, ratios in self._alternate(target):
            count = self._count(ratios)
            if count > self.low and np.all(ratios[self._held] <= 1):
                self.model, self._ratios, self.low = model, ratios, count
            if self.low >= target:
                return True
        self.high = target
        return False

    def _alternate(self, target: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Algorithm 1: choose the rows with the least slack, then the model with the least slack on them."""
        model, ratios, weights = self.model, self._ratios, np.where(self._held, _HELD, 1.0)
        chosen = self._nearest(ratios, target)
        for width in _WIDTHS:
            for _ in range(_MOST_ALTERNATIONS):
                if not len(chosen) or self.stopped(self):
                    return
                cost = slack(ratios[chosen], weights[chosen], width)
                step = self._convex_step(model, chosen, weights[chosen], width)
                for share in _STEP_SHARES:
                    trial = self.form.moved(model, share * step)
                    trial_ratios = self._ratios_of(trial)
                    nearest = self._nearest(trial_ratios, target)
                    trial_cost = slack(trial_ratios[nearest], weights[nearest], width)
                    if len(nearest) >= len(chosen) and trial_cost <= cost:
                        break
                else:
                    break
                settled = np.array_equal(nearest, chosen) and isinstance(self.form, Linear)
                model, ratios, chosen = trial, trial_ratios, nearest
                yield model, ratios
                if settled or trial_cost >= (1 - _LEAST_FALL) * cost:
                    break

    def _nearest(self, ratios: np.ndarray, target: int) -> np.ndarray:
        """The known inliers and the nearest other rows, less those with no finite residual."""
        keys = np.where(self.task.known, -1, ratios)
        edge = np.partition(keys, target - 1)[target - 1]
        chosen = keys < edge
        chosen[np.flatnonzero(keys == edge)[: target - np.count_nonzero(chosen)]] = True
        return np.flatnonzero(chosen & np.isfinite(ratios))

    def _convex_step(
        self, model: np.ndarray, chosen: np.ndarray, weights: np.ndarray, width: float
    ) -> np.ndarray:
        errors, jacobians = self.form.linearised(model, self.form.rows[chosen])
        bounds = self._bounds[chosen, None]
        return least_slack(
            errors / bounds, jacobians / bounds[:, None], weights, width, lambda: self.stopped(self)
        )

    @property
    def _held(self) -> np.ndarray:
        return self.task.known & (self._ratios <= 1)

    def _ratios_of(self, model: np.ndarray) -> np.ndarray:
        ratios = self.form.residuals(model) / self._bounds
        return np.where((self.task.weights > 0) & ~np.isnan(ratios), ratios, np.inf)

    def _count(self, ratios: np.ndarray) -> int:
        return int(np.count_nonzero((ratios <= 1) | self.task.known))
