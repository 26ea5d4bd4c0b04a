"""What every form of ADAPT and Greedy shares: the step, and where to start."""

from collections.abc import Callable

import numpy as np

from robust_perception.estimators.significance import likeliest
from robust_perception.estimators.task import FAILED, Consensus, Task

DISCOUNT = 0.99
# First thresholds of the restarts, as shares of a wrong measurement's residual.
_RESTARTS = (1.0, 0.5, 0.25)


class Trimming:
    """Least squares on the measurements within a threshold that falls at every step.

    The group size is that of Tzoumas et al., Outlier-Robust Spatial Perception, Algorithm 1.
    """

    def __init__(self, task: Task, model: np.ndarray, threshold: float, discount: float) -> None:
        self._task, self._discount = task, discount
        self.model, self.threshold, self.residuals = model, threshold, task.residuals(model)
        self._open = (task.weights > 0) & ~task.known
        self._kept = self._open & np.isfinite(self.residuals)
        # What a restart's threshold rejects at once does not count against the group size.
        self._allowed = np.count_nonzero(self._open & ~(self._kept & (self.residuals <= threshold)))
        self._held_back = False

    @property
    def doubted(self) -> np.ndarray:
        """The residuals of the measurements that are kept, and could be rejected."""
        return self.residuals[self._kept]

    def step(self, floor: float) -> bool:
        """Trims and solves, unless time is up, too few would stay, or the threshold is below `floor`."""
        task = self._task
        if not self._held_back:
            self.threshold = self._discount * min(self.threshold, self.doubted.max(initial=0.0))
        kept = self._within_group(self._open & (self.residuals <= self.threshold))
        starved = np.count_nonzero(kept | task.known) < task.fewest
        if self.threshold < floor or starved or task.deadline.passed:
            return False
        if (solved := task.solve(kept)) is FAILED:
            return False
        self._kept, self.model = kept, solved
        self.residuals = task.residuals(self.model)
        return True

    def _within_group(self, kept: np.ndarray) -> np.ndarray:
        """With those back in that fit best, if more would be rejected than the steps so far allow."""
        self._allowed += self._task.group_size or len(kept)
        rejected = np.flatnonzero(self._open & ~kept)
        self._held_back = bool(len(rejected) > self._allowed)
        if self._held_back:
            kept[rejected[np.argsort(self.residuals[rejected])[: -self._allowed]]] = True
        return kept


def likeliest_trim(task: Task, trim: Callable[[Task, np.ndarray, float], list[Consensus]]) -> Consensus:
    """Runs `trim(task, model, first_threshold)` from least squares.

    A problem that has a model without any measurement, as odometry gives, is also trimmed from
    there, and then from the best so far.
    """
    problem = task.problem
    found = trim(task, task.solve(np.ones(problem.size)), np.inf)
    if problem.parameter_count == 0:
        prior = task.solve(np.zeros(problem.size))
        for share in _RESTARTS:
            found += trim(task, prior, share * problem.scale)
        best = likeliest(task, found)
        found = [best, *trim(task, best.model, task.noise_range[1])]
    return likeliest(task, found)
