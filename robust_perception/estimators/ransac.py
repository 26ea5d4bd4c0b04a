"""Locally optimised RANSAC, at a given bound or at the one where its consensus is most significant."""

import math

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimators.noise import settle
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.rows import RowProblem

_MISSED = 1e-3
_FIRST_BATCH, _COSTLY_BATCH, _LARGEST_BATCH = 128, 1024, 8192
# Where neighbours help at all, far fewer samples of them do.
_LARGEST_LOCAL_BATCH = 1536
# A user's own Problem solves each sample in Python, at some fifty times the cost.
_MOST_SAMPLES, _MOST_OWN_SAMPLES = 50_000, 2_000
MOST_ROWS = 4_000
"""So many of more rows judge the samples."""
# Where a consensus of a known size is sought, a share of the rows with so many of it leads and ranks samples.
_WITNESSES = 20
# Cutting fewer rows down costs more than it saves.
_FEW_ROWS = 400
_LOCAL_STEPS, _LEAST_GAIN = 10, 0.01
# Local optimisation gives weight to measurements up to this many bounds away, so that a consensus can grow.
_REACH = 3.0


def ransac(task: Task, local: bool = False, most_samples: int = _MOST_SAMPLES, least: float = 0) -> Consensus:
    """Chum, Matas and Kittler's LO-RANSAC, scored a contrario as by Moisan and Stival.

    `local` also draws samples among neighbours. The search ends once it would have found any
    consensus as large as its best, or as `least` measurements.
    """
    problem = task.problem
    if not isinstance(problem, RowProblem):
        local, most_samples = False, min(most_samples, _MOST_OWN_SAMPLES)
    model = _search(task.downsampled(MOST_ROWS), local, most_samples, least / problem.size)
    return settle(task, task.solve(np.ones(problem.size)) if model is None else model)


def _search(task: Task, local: bool, most_samples: int, least_share: float) -> np.ndarray | None:
    part = task.downsampled(max(_FEW_ROWS, math.ceil(_WITNESSES / least_share))) if least_share else task
    sampler = Sampler(task, part.problem.size)
    ranking = sampler if part is task else Sampler(part)
    count, size = len(sampler.usable), sampler.sample_size
    most_samples = min(most_samples, 5 * math.comb(count, size))
    least = min(count, max(least_share * count, sampler.least_significant()))
    best, best_score, record, agreeing = None, -np.inf, -np.inf, least
    drawn, batch = 0, _FIRST_BATCH
    while (left := min(most_samples, samples_needed(agreeing, count, size)) - drawn) > 0:
        batch = min(batch, max(_FIRST_BATCH, math.ceil(left)))
        samples = [sampler.uniform(batch)]
        if local and drawn and left > _COSTLY_BATCH:  # Finding the neighbours costs as much.
            samples.append(sampler.local(min(batch, _LARGEST_LOCAL_BATCH)))
        for models in map(sampler.hypotheses, samples):
            if not len(models):
                continue
            model, raw = ranking.leader(models)
            # A leader that sets no record is worth optimising only where that costs less than its batch did.
            if best and raw <= record and (batch < _COSTLY_BATCH or _explained(task, sampler, model, best)):
                continue
            record = max(record, raw)
            found = improved(task, sampler, model)
            # Its rating, less what the problem's own count of chance takes from its significance.
            score = significance(task, found)
            if (merit := score - sampler.surplus(found)) > best_score:
                best, best_score = found, merit
                agreeing = max(least, int(np.count_nonzero(found.inliers)) * (score >= SIGNIFICANT))
        drawn, batch = drawn + batch, min(2 * batch, _LARGEST_BATCH)
        if task.deadline.passed:
            break
    return None if best is None else best.model


def samples_needed(agreeing: float, count: int, size: int) -> float:
    """Rows are drawn with replacement, so a sample that repeats one is a miss too."""
    clean = math.prod(max(0.0, agreeing - drawn) / count for drawn in range(min(size, count)))
    return math.inf if clean < 1e-12 else max(1.0, math.log(_MISSED) / math.log(max(1e-9, 1 - clean)))


def _explained(task: Task, sampler: Sampler, model: np.ndarray, best: Consensus) -> bool:
    """Whether local optimisation would only lead from this model back to the best."""
    residuals = task.residuals(model)
    agreeing = residuals <= sampler.rate(residuals)[1]
    return bool(np.count_nonzero(agreeing & best.inliers) > 0.8 * np.count_nonzero(agreeing))


def improved(task: Task, sampler: Sampler, model: np.ndarray) -> Consensus:
    """Local optimisation: reweighted least squares, for as long as the agreement grows more significant."""
    residuals = task.residuals(model)
    score, bound = sampler.rate(residuals)
    for _ in range(_LOCAL_STEPS):
        trust = _biweights(residuals, _REACH * bound)
        if np.count_nonzero(trust) < task.fewest:
            break
        trial = task.refine(model, trust)
        trial_residuals = task.residuals(trial)
        trial_score, trial_bound = sampler.rate(trial_residuals)
        if not trial_score > score:
            break
        gain, score = trial_score - score, trial_score
        model, residuals, bound = trial, trial_residuals, trial_bound
        if gain < _LEAST_GAIN * abs(score):
            break
    return Consensus(model, (residuals <= bound) | task.known, bound)


@kernel
def _biweights(residuals: np.ndarray, reach: float) -> np.ndarray:
    """Tukey's."""
    weights = np.empty(len(residuals))
    for i in range(len(residuals)):
        weights[i] = (1 - min(residuals[i] / reach, 1.0) ** 2) ** 2
    return weights
