"""IBCO: Cai, Chin, Le and Suter, Deterministic Consensus Maximization with Biconvex Programming (2018).

Departures: the consensus is counted by the model's own residual, which the convex step linearises. A second
run descends on the algebraic error first. A bisection that gains much is repeated.
"""

import math
from collections.abc import Iterator

import numpy as np

from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.descent import Descending
from robust_perception.search.algebraic import Algebraic, algebraic
from robust_perception.search.biconvex import Bisection
from robust_perception.search.centring import centred

_MOST_BISECTIONS, _LARGE_GAIN = 5, 1.15
# This many times as far out as least squares, the measurements are lost in rounding: start there instead.
_FARTHEST = 1e9


def ibco(task: Task, start: np.ndarray, noise_bound: float) -> Consensus:
    """A larger consensus, or else that of `start` itself. A known inlier that `start` fits stays fitted."""

    def agreeing(model: np.ndarray) -> np.ndarray:
        return task.residuals(model) <= noise_bound

    # A start may be singular, or far enough out to overflow. Such rows have no finite residual.
    with np.errstate(all='ignore'):
        first = best = task.consensus(start, noise_bound)
        held = task.known & agreeing(start)
        for model in _Stages(task, noise_bound).results(start):
            found = task.consensus(model, noise_bound)
            if found.inliers.sum() > best.inliers.sum() and agreeing(model)[held].all():
                best = found
        return first if best is first else task.consensus(centred(task, best.model, agreeing), noise_bound)


class _Stages:
    def __init__(self, task: Task, noise_bound: float) -> None:
        self._task, self._noise_bound = task, noise_bound
        self._stage, self._stages, self._share = 0, 1, 0.0

    def results(self, start: np.ndarray) -> Iterator[np.ndarray]:
        task, problem = self._task, self._task.problem
        assert isinstance(problem, Descending)
        if start.ndim == 2:  # A matrix has no scale of its own.
            start = start / (np.abs(start).max() or 1.0)
        elif np.abs(start).max() > _FARTHEST * np.abs(middle := problem.guess(task.weights)).max():
            start = middle
        stand_in = algebraic(problem, start)
        self._stages = 1 if stand_in is None else 3
        yield self._climb(problem, start)
        if stand_in is not None:
            yield self._climb(problem, stand_in.model_of(self._climb(stand_in, stand_in.start)))

    def _climb(self, form: Descending | Algebraic, model: np.ndarray) -> np.ndarray:
        """A size that one model could not reach may be within reach of a better one."""
        for _ in range(_MOST_BISECTIONS):
            search = Bisection(self._task, form, self._noise_bound, model, self._stopped)
            before, model = search.low, search.run()
            if search.low <= _LARGE_GAIN * before:
                break
        self._stage += 1
        return model

    def _stopped(self, search: Bisection) -> bool:
        # Every halving of the interval takes about as long.
        closed = 1 - math.log(max(1, search.high - search.low)) / math.log(self._task.problem.size + 1)
        self._share = max(self._share, (self._stage + closed) / self._stages)
        self._task.report(self._share, f'{search.low} inliers, trying for up to {search.high - 1}')
        return self._task.deadline.passed
