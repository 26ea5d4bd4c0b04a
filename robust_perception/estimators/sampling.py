"""Minimal samples, their models, and how many measurements agree with each at every scale."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from robust_perception.compiled import kernel
from robust_perception.estimators.significance import SIGNIFICANT, scattered_chance, surprise
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.rows import RowProblem

# Agreement is not counted at bounds that take in more than this share of the wrong measurements.
_MOST_CHANCE = 0.05
_TIGHT_CHANCE = 1e-3
_FINEST = 1e-18  # Its square is still a float32.
_RUNGS = 6
_NEIGHBOURS = 20
# Residuals are tabled in blocks of this many, which stay in the processor's cache.
_BLOCK = 100_000


class Sampler:
    def __init__(self, task: Task) -> None:
        self._task, problem = task, task.problem
        self._named = problem if isinstance(problem, RowProblem) else None
        self._random = np.random.default_rng(task.seed)
        self.usable = np.flatnonzero(task.weights)
        self.sample_size = max(1, -(-problem.parameter_count // problem.residual_dims))
        if self._named:
            self.sample_size = self._named.sample_size

        low, high = task.noise_range
        dims = problem.residual_dims
        widest = np.clip(problem.scale * np.sqrt(chdtri(dims, 1 - _MOST_CHANCE) / dims), low, high)
        # From the widest down, halving the square at each step.
        self.bounds = widest * np.sqrt(0.5) ** np.arange(1 + min(60, int(2 * np.log2(widest / low))))
        self._chances = scattered_chance(problem, self.bounds, problem.scale)
        reach = np.where(task.weights > 0, widest * (1.0 if task.sigma is None else task.sigma), np.nan)
        self._factors = (1 / np.maximum(reach, _FINEST) ** 2).astype(np.float32)

    def uniform(self, count: int) -> np.ndarray:
        return _distinct(self.usable[self._random.integers(0, len(self.usable), (count, self.sample_size))])

    def local(self, count: int) -> np.ndarray:
        """Samples of neighbours. True matches lie near a surface, so one's neighbours tend to be true too."""
        near = self._neighbours
        picks = self._random.integers(1, near.shape[1], (count, self.sample_size))
        picks[:, 0] = 0
        return _distinct(near[self._random.integers(0, len(near), (count, 1)), picks])

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        if self._named:
            return self._named.hypotheses(samples)
        task, models = self._task, []
        for sample in samples:
            try:
                models.append(task.problem.solve(np.bincount(sample, minlength=task.problem.size) * 1.0))
            except np.linalg.LinAlgError:  # A user's solver need not survive a degenerate sample.
                continue
        return np.array(models)

    def leader(self, models: np.ndarray) -> tuple[np.ndarray, float]:
        """The model whose agreement is the most surprising, and that surprise."""
        step = max(1, _BLOCK // self._task.problem.size)
        counts = np.zeros((len(models), len(self.bounds)), np.int64)
        for start in range(0, len(models), step):
            _tally(self._table(models[start : start + step]), self._factors, counts[start : start + step])
        scores = self._scores(counts.max(axis=0))
        rung = np.argmax(scores)
        return models[np.argmax(counts[:, rung])], float(scores[rung])

    def rate(self, residuals: np.ndarray) -> tuple[float, float]:
        """The mean surprise of one model's residuals at its best few bounds, and the very best bound.

        Near misses give a rough model one good bound, a wide one. The true model also has tight ones.
        """
        scores = self._scores(np.searchsorted(np.sort(residuals), self.bounds, side='right'))
        best = np.argsort(-scores, kind='stable')[:_RUNGS]
        return float(scores[best].sum() / len(best)), float(self.bounds[best[0]])

    def surplus(self, found: Consensus) -> float:
        """By how much the surprise at the consensus's bound exceeds its `rate`."""
        chance = scattered_chance(self._task.problem, found.noise_bound, self._task.problem.scale)
        at_bound = surprise(self._task.problem, len(self.usable), np.count_nonzero(found.inliers), chance)
        return float(at_bound) - self.rate(self._task.residuals(found.model))[0]

    def least_significant(self) -> int:
        """The smallest consensus that is worth a search: significant, if it is about as tight as is usual."""
        counts = np.arange(len(self.usable) + 1)
        chance = np.clip(_TIGHT_CHANCE ** min(2, self._task.problem.residual_dims), *self._chances[[-1, 0]])
        return int(np.sum(surprise(self._task.problem, counts[-1], counts, chance) < SIGNIFICANT))

    def _scores(self, counts: np.ndarray) -> np.ndarray:
        return surprise(self._task.problem, len(self.usable), counts, self._chances)

    def _table(self, models: np.ndarray) -> np.ndarray:
        if self._named:
            return self._named.residual_table(models)
        plain = replace(self._task, sigma=None)
        with np.errstate(over='ignore', invalid='ignore'):
            return np.array([plain.residuals(model) ** 2 for model in models], np.float32)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        assert self._named
        positions = self._named.positions()[self.usable]
        count = min(max(_NEIGHBOURS, 3 * self.sample_size), len(positions))
        return self.usable[cKDTree(positions).query(positions, count)[1]]


def _distinct(samples: np.ndarray) -> np.ndarray:
    ordered = np.sort(samples, axis=1)
    return samples[np.all(ordered[:, 1:] != ordered[:, :-1], axis=1)]


@kernel
def _tally(table: np.ndarray, factors: np.ndarray, counts: np.ndarray) -> None:
    """For each line, how many scaled entries are under 1, 1/2, 1/4 and so on. A float's exponent tells."""
    scaled, last = np.empty(table.shape[1], np.float32), counts.shape[1] - 1
    bits = scaled.view(np.uint32)
    for m in range(len(table)):
        near = np.uint64(0)
        for i in range(len(scaled)):  # With no branch, which the processor could not predict.
            entry = table[m, i] * factors[i]
            scaled[near] = entry
            near += np.uint64(entry < 1)
        for i in range(near):
            counts[m, min(last, 126 - (np.int64(bits[i]) >> 23 & 255))] += 1
        for rung in range(last, 0, -1):
            counts[m, rung - 1] += counts[m, rung]
