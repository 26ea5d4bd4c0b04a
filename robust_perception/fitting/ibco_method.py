"""`ibco` as a method: where it starts, and what keeps a local optimum from being called the answer."""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.estimators.gnc import gnc_tls
from robust_perception.estimators.ransac import improved, ransac
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.verdict import judge
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.linear import Linear
from robust_perception.search.ibco import ibco

# A regression draws only so many samples, if it then has this share of the rows and no rival.
_FEW_SAMPLES, _LARGE_SHARE = 5000, 1 / 6
# So many are drawn even after the deadline, since an answer is never left unchecked.
_LATE_SAMPLES = 1000
# A start leads back to a consensus that holds this share of its inliers.
_EXPLAINED = 0.9
# Below the verdict's share, because this rival is denied the rows where it crosses the winner.
_RIVAL_SHARE = 0.6
# GNC's start and the rival are sought on a random choice of so many rows for each unknown.
_ROWS_AN_UNKNOWN = 1000
# A fundamental matrix is refused if RANSAC's is, and has this share of its inliers.
_NEARLY_ALL = 0.8
_RANK_TOLERANCE = 1e-6
# Each run of IBCO is reported as this share of what is left, since their number is not known ahead.
_RUN_SHARE = 0.5


def refined(task: Task, initial: np.ndarray | None) -> Solution:
    """IBCO from `initial`, and from each start of its own that may lead elsewhere. The task has a bound.

    From a bad start IBCO can end with a biased model whose consensus is far beyond chance. Only a
    better model shows that up.
    """
    with np.errstate(all='ignore'):  # As in `ibco`: a start may have no finite residual.
        initial = None if initial is None else _valid(task, initial)
        starts = _MultiStart(task, initial)
        if initial is not None:
            starts.climb('initial', initial)
        if not isinstance(task.problem, Linear):
            sampled, found = starts.sample(), starts.best()
            return found._replace(doubt=_flat(starts.distinct, sampled, found.consensus.model))
        starts.climb('gnc_tls', gnc_tls(starts.downsampled, starts.bound).model)
        starts.sample(most_samples=_FEW_SAMPLES)
        found = starts.checked()
        if (found.doubt or found.consensus.inliers.mean() < _LARGE_SHARE) and not task.deadline.passed:
            starts.sample()
            if starts.best().consensus is not found.consensus:
                return starts.checked()
        return found


class _MultiStart:
    def __init__(self, task: Task, initial: np.ndarray | None) -> None:
        self._task, self.distinct, self.bound = task, without_repeats(task), task.noise_range[1]
        self.downsampled = self.distinct.downsampled(_ROWS_AN_UNKNOWN * task.problem.parameter_count)
        self._found: list[tuple[str, Consensus]] = []
        self._floor = 0 if initial is None else int(task.consensus(initial, self.bound).inliers.sum())
        self._left = 1.0

    def climb(self, name: str, model: np.ndarray) -> None:
        start = self._task.consensus(model, self.bound).inliers
        for _, found in self._found:
            if found.inliers.sum() >= start.sum() and found.inliers[start].sum() >= _EXPLAINED * start.sum():
                return
        self._found.append((name, self._ibco(self._task, model)))

    def sample(self, **limit: int) -> Consensus:
        task = self.distinct
        if self._found and task.deadline.passed:
            task, limit = replace(task, deadline=Deadline()), {'most_samples': _LATE_SAMPLES}
            for name, found in list(self._found):
                self.climb(name, improved(task, Sampler(task), found.model).model)
        sampled = ransac(task, False, **limit)
        self.climb('ransac', sampled.model)
        return sampled

    def best(self) -> Solution:
        name, found = max(self._found, key=lambda each: self._merit(each[1]))
        return Solution(found, details={'start': name})

    def checked(self) -> Solution:
        best = self.best()
        return best._replace(doubt=self._neighbour(best.consensus.model))

    def _merit(self, found: Consensus) -> tuple[bool, bool, int]:
        """Known inliers count whatever their residual, so a model could gain by leaving them behind."""
        fitted = self._task.residuals(found.model)[self._task.known] <= self.bound
        count = int(found.inliers.sum())
        return count >= self._floor, bool(2 * fitted.sum() > len(fitted)), count

    def _neighbour(self, model: np.ndarray) -> Refusal | None:
        """In a broad band of near misses IBCO packs a slab that beats chance, but so would the one beside it.

        The verdict's search for rivals leaves near misses out, and packs no slab as well.
        """
        task, absorbed = self.downsampled, self.downsampled.problem.parameter_count
        rest = task.residuals(model) > self.bound
        own = np.count_nonzero(~rest)
        needed = absorbed + _RIVAL_SHARE * (own - absorbed)
        if task.known.any() or own <= absorbed or np.count_nonzero(rest) < needed:
            return None
        others = self._ibco(replace(task.subset(rest), deadline=Deadline()), model).inliers.sum()
        clause = f'a different model gathers {others / own:.0%} as many from the rest'
        return Refusal('ambiguous', clause) if others >= needed else None

    def _ibco(self, task: Task, model: np.ndarray) -> Consensus:
        done, part = 1 - self._left, _RUN_SHARE * self._left
        self._left -= part
        scaled = replace(task, report=lambda share, phrase: task.report(done + part * share, phrase))
        return ibco(scaled, model, self.bound)


def _flat(task: Task, sampled: Consensus, model: np.ndarray) -> Refusal | None:
    """Where a plane leaves F free, IBCO uses that freedom to gather wrong matches, which pass for depth."""
    count = task.consensus(model, sampled.noise_bound).inliers.sum()
    if not isinstance(task.problem, Fundamental) or sampled.inliers.sum() < _NEARLY_ALL * count:
        return None
    refusal = judge(task, sampled).refusal
    return refusal and Refusal(refusal.status, f'that is little more than before IBCO, when {refusal.reason}')


def _valid(task: Task, model: np.ndarray) -> np.ndarray:
    """A matrix of rank 3 can gather more matches than any fundamental matrix."""
    problem = task.problem
    if not isinstance(problem, Fundamental):
        return model
    scaled = model / np.abs(model).max()
    values = np.linalg.svd(problem.normalised_model(scaled), compute_uv=False)
    return model if values[2] <= _RANK_TOLERANCE * values[0] else problem.moved(scaled, np.zeros(7))
