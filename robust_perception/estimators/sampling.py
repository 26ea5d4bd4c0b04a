"""Minimal samples, their models, and how many measurements agree with each at every scale."""

import math
from bisect import bisect_left
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtri

from robust_perception.compiled import in_chunks, kernel
from robust_perception.errors import InputError
from robust_perception.estimators.neighbours import nearest_rows
from robust_perception.estimators.significance import (
    SIGNIFICANT,
    absorbed_by,
    gaussian_chance,
    log_models,
    log_ratio,
    negative_log_nfa,
    scattered_chance,
)
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.chance_inliers import count_within
from robust_perception.problems.rows import RowProblem

# Agreement is not counted at bounds that take in more than this share of the wrong measurements.
_MOST_CHANCE = 0.05
_TIGHT_CHANCE = 1e-3
_FINEST = 1e-18  # Its square is still a float32.
# From the widest bound down, halving its square at each step.
_LADDER = np.sqrt(0.5) ** np.arange(61)
_RUNGS = 6
_NEIGHBOURS = 20
# Residuals are tabled in blocks of this many, which stay in the processor's cache.
_BLOCK = 100_000
# Fewer samples, or blocks, than these are not worth waking a thread for.
_SAMPLES_A_THREAD, _BLOCKS_A_THREAD = 1024, 8


class Sampler:
    def __init__(self, task: Task, leads: int | None = None) -> None:
        """Local samples are drawn round so many random rows, or round any."""
        self._task, self._leads, problem = task, leads, task.problem
        self._named = problem if isinstance(problem, RowProblem) else None
        self._state = np.array([task.seed], np.uint64)
        self.usable = task.weights.nonzero()[0]
        self._absorbed = absorbed_by(problem)
        self.sample_size: int = getattr(problem, 'sample_size', max(1, math.ceil(self._absorbed)))

        low, high = task.noise_range
        dims, scale = float(problem.residual_dims), float(problem.scale)
        widest = float(min(max(scale * _widest_reach(dims), low), high))
        self._bounds = widest * _LADDER[: 1 + int(min(len(_LADDER), 2 * math.log2(widest / low)))]
        self._chances = _chances(self._bounds, dims, scale)
        self._factors = _factors(task.weights, task.sigma, widest)

    def uniform(self, count: int) -> np.ndarray:
        """Up to so many samples, since those that hold a row twice are dropped."""
        return self.among(self.usable, count)

    def among(self, pool: np.ndarray, count: int) -> np.ndarray:
        return _drawn(self._state, np.ascontiguousarray(pool)[None], count, self.sample_size, False)

    def local(self, count: int) -> np.ndarray:
        """Samples of neighbours. True matches lie near a surface, so one's neighbours tend to be true too."""
        return _drawn(self._state, self._neighbours, count, self.sample_size, True)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        if self._named:
            solve = self._named.hypotheses
            chunks = in_chunks(lambda a, b: solve(samples[a:b]), len(samples), _SAMPLES_A_THREAD)
            return np.concatenate(chunks)
        problem, models = self._task.problem, []
        for sample in samples:
            try:
                if hasattr(problem, 'solve_minimal'):
                    if isinstance(found := problem.solve_minimal(sample), np.ndarray):
                        raise InputError('solve_minimal must return a list of models, also for one')
                else:
                    found = [problem.solve(np.bincount(sample, minlength=problem.size) * 1.0)]
                models += [] if found is None else [each for each in found if each is not None]
            except np.linalg.LinAlgError:  # A user's solver need not survive a degenerate sample.
                continue
        return np.array(models)

    def leader(self, models: np.ndarray) -> tuple[np.ndarray, float]:
        """The model whose agreement is the most significant, and its negative log NFA."""
        step = max(1, _BLOCK // self._task.problem.size)

        def tally(first: int, last: int) -> tuple[float, int, int]:
            most = np.zeros((2, len(self._bounds)), np.int64)
            for start in range(first, last, step):
                _tally(self._table(models[start : start + step]), self._factors, start, most)
            return _leader(most, self._chances, len(self.usable), self._absorbed)

        # A user's own Problem is never called from another thread.
        leaders = in_chunks(tally, len(models), step * _BLOCKS_A_THREAD if self._named else len(models))
        score, _, place = max(leaders, key=lambda each: (each[0], -each[1]))
        return models[place], score

    def rate(self, residuals: np.ndarray) -> tuple[float, float]:
        """The mean negative log NFA of one model's residuals at its best few bounds, and the very best bound.

        Near misses give a rough model one good bound, a wide one. The true model also has tight ones.
        """
        return _rating(residuals, self._bounds, self._chances, len(self.usable), self._absorbed)

    def surplus(self, found: Consensus) -> float:
        """By how much the negative log NFA at the consensus's bound exceeds its `rate`."""
        chance = scattered_chance(self._task.problem, found.noise_bound, self._task.problem.scale)
        at_bound = negative_log_nfa(
            len(self.usable), self._absorbed, int(np.count_nonzero(found.inliers)), chance
        )
        return at_bound - self.rate(self._task.residuals(found.model))[0]

    def least_significant(self) -> int:
        """The smallest consensus that is worth a search: significant, if it is about as tight as is usual."""
        usual = _TIGHT_CHANCE ** min(2, self._task.problem.residual_dims)
        chance = min(max(usual, self._chances[-1]), self._chances[0])
        total = len(self.usable)
        return bisect_left(
            range(total + 1),
            SIGNIFICANT,
            key=lambda count: negative_log_nfa(total, self._absorbed, count, chance),
        )

    def _table(self, models: np.ndarray) -> np.ndarray:
        if self._named:
            return self._named.residual_table(models)
        plain = self._task.changed(sigma=np.ones(self._task.problem.size))
        with np.errstate(over='ignore', invalid='ignore'):
            return np.array([plain.residuals(model) ** 2 for model in models], np.float32)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        assert self._named
        positions = self._named.positions()[self.usable]
        count = min(max(_NEIGHBOURS, 3 * self.sample_size), len(positions))
        leads = np.arange(len(positions))
        if self._leads and self._leads < len(positions):
            leads = np.random.default_rng(self._task.seed).permutation(leads)[: self._leads]
        return self.usable[nearest_rows(positions.T.copy(), leads, count)]


@cache
def _widest_reach(dims: float) -> float:
    return math.sqrt(chdtri(dims, 1 - _MOST_CHANCE) / dims)


@kernel
def _chances(bounds: np.ndarray, dims: float, scale: float) -> np.ndarray:
    chances = np.empty(len(bounds))
    for rung in range(len(bounds)):
        chances[rung] = gaussian_chance(dims, bounds[rung] / scale)
    return chances


@kernel
def _factors(weights: np.ndarray, sigma: np.ndarray, widest: float) -> np.ndarray:
    """What brings each row's squared residual to 1 at the widest bound. NaN for a row with no weight."""
    factors = np.empty(len(weights), np.float32)
    for i in range(len(weights)):
        factors[i] = 1 / max(widest * sigma[i], _FINEST) ** 2 if weights[i] > 0 else np.nan
    return factors


@kernel
def _drawn(state: np.ndarray, pools: np.ndarray, count: int, size: int, led: bool) -> np.ndarray:
    """Each sample comes from one random line of `pools`, and if `led` begins with that line's first row."""
    samples, kept, counter = np.empty((count, size), np.int64), 0, state[0]
    for _ in range(count):
        counter, pool = _below(counter, len(pools))
        repeats = False
        for a in range(size):
            place = 0
            if a > 0 or not led:
                counter, place = _below(counter, pools.shape[1] - led)
                place += led
            samples[kept, a] = pools[pool, place]
            for b in range(a):
                repeats |= samples[kept, a] == samples[kept, b]
        kept += not repeats
    state[0] = counter
    return samples[:kept]


@kernel
def _below(counter: np.uint64, limit: int) -> tuple[np.uint64, int]:
    """A random whole number by SplitMix64. Seeding one of numpy's generators costs more than a batch."""
    counter += np.uint64(0x9E3779B97F4A7C15)
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter, int(np.int64(bits >> np.uint64(33)) * limit >> 31)


@kernel
def _rating(
    residuals: np.ndarray, bounds: np.ndarray, chances: np.ndarray, total: int, absorbed: float
) -> tuple[float, float]:
    ratios = np.zeros(len(bounds))
    for rung in range(len(bounds)):
        count = count_within(residuals, bounds[rung])
        if count <= absorbed:
            break
        ratios[rung] = log_ratio(total, absorbed, count, chances[rung])
    mean, bound, taken = 0.0, 0.0, min(_RUNGS, len(bounds))
    for rank in range(taken):
        best = 0
        for rung in range(len(bounds)):
            best = rung if ratios[rung] > ratios[best] else best
        mean, bound = mean + ratios[best] / taken, bounds[best] if rank == 0 else bound
        ratios[best] = -np.inf
    return mean - log_models(total, absorbed), bound


@kernel
def _tally(table: np.ndarray, factors: np.ndarray, start: int, most: np.ndarray) -> None:
    """Raises `most[0]` to the most scaled entries of a line under 1, 1/2, 1/4 and so on.

    `most[1]` keeps the first line with so many, counted from `start`.
    """
    for m in range(len(table)):
        count, limit = table.shape[1], np.float32(1)
        for rung in range(most.shape[1]):
            if count > most[0, rung]:  # A count only falls, so most rungs need not be counted.
                under = np.int32(0)  # As wide as an entry, which SIMD needs.
                for i in range(table.shape[1]):
                    under = np.int32(under + (table[m, i] * factors[i] < limit))
                count = under
                if count > most[0, rung]:
                    most[0, rung], most[1, rung] = count, start + m
            limit *= np.float32(0.5)


@kernel
def _leader(most: np.ndarray, chances: np.ndarray, total: int, absorbed: float) -> tuple[float, int, int]:
    """The highest negative log NFA of a tally, its rung and its line."""
    best, highest = 0, 0.0
    for rung in range(len(chances)):
        ratio = log_ratio(total, absorbed, most[0, rung], chances[rung])
        if ratio > highest:
            best, highest = rung, ratio
    return highest - log_models(total, absorbed), best, most[1, best]
