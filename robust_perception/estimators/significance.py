"""How unlikely it is that a consensus arose from wrong measurements alone."""

from collections.abc import Iterable
from math import erf, exp, expm1, lgamma, log, sqrt

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimators.task import FAILED, Consensus, Task, remembered
from robust_perception.problems.protocol import Problem
from robust_perception.problems.rows import RowProblem

# Pure noise is expected to reach this once in e**7, about 1,100, inputs at the most.
SIGNIFICANT = 7.0


def scattered_chance(problem: Problem, bound: float, scale: float) -> float:
    """How often a wrong measurement falls within the bound, if its error is Gaussian with this RMS length."""
    return gaussian_chance(float(problem.residual_dims), float(bound / scale) if scale else np.inf)


@kernel
def gaussian_chance(dims: float, reach: float) -> float:
    """Of lying within so many RMS lengths: the chi-squared distribution, as no kernel can call SciPy's."""
    shape, x = dims / 2, dims / 2 * reach * reach
    if dims == 1:
        return erf(sqrt(x))
    if dims == 2:
        return -expm1(-x)
    if x > 2 * shape + 40:
        return 1.0
    term, total, order = 1.0, 1.0, shape
    while term > 1e-16 * total:
        order += 1
        term *= x / order
        total += term
    return total * exp(shape * np.log(x) - x - lgamma(shape + 1))


def chance_of(problem: Problem, consensus: Consensus) -> float:
    """How often a wrong measurement agrees with this model."""
    chance = scattered_chance(problem, consensus.noise_bound, problem.scale)
    if hasattr(problem, 'chance') and consensus.model is not FAILED:
        return max(chance, float(problem.chance(consensus.model, consensus.noise_bound)))
    return chance


def absorbed_by(problem: Problem) -> float:
    """How many measurements a model fits by construction."""
    return problem.parameter_count / problem.residual_dims


@kernel
def negative_log_nfa(total: int, absorbed: float, agreeing: int, chance: float) -> float:
    """The NFA, or number of false alarms, is how many models would gather this many measurements by chance.

    The first term is the log-likelihood ratio of inliers plus outliers against outliers alone,
    leaving out the measurements that a model absorbs. The second counts the models.
    """
    return log_ratio(total, absorbed, agreeing, chance) - log_models(total, absorbed)


@kernel
def log_ratio(total: int, absorbed: float, agreeing: int, chance: float) -> float:
    trials, chance = max(total - absorbed, 1e-9), min(max(chance, 1e-300), 1 - 1e-12)
    share = min((agreeing - absorbed) / trials, 1.0)
    if share <= chance:
        return 0.0
    rest = (1 - share) * log((1 - share) / (1 - chance)) if share < 1 else 0.0
    return trials * (share * log(share / chance) + rest)


@kernel
def log_models(total: int, absorbed: float) -> float:
    samples = lgamma(total + 1.0) - lgamma(absorbed + 1) - lgamma(max(total - absorbed, 1e-9) + 1)
    return samples + log(max(total, 1.0))


@remembered
def significance(task: Task, consensus: Consensus) -> float:
    """The negative log NFA at the consensus's bound.

    A point that agrees is far more evidence than a plane that does, so kinds of measurement are
    weighed apart. The model is taken to be fitted to whichever kind that costs the most.
    """
    problem = task.problem
    kinds = problem.kinds if isinstance(problem, RowProblem) else []
    fitted, free = [], []
    for rows, part in kinds or [(slice(None), problem)]:
        chance = chance_of(part, consensus)
        agreeing = int(np.count_nonzero(consensus.inliers[rows]))
        fitted.append(negative_log_nfa(int(part.size), absorbed_by(part), agreeing, chance))
        free.append(max(0.0, negative_log_nfa(int(part.size), 0.0, agreeing, chance)) if kinds else 0.0)
    return sum(free) + min(with_model - without for with_model, without in zip(fitted, free, strict=True))


def likeliest(task: Task, found: Iterable[Consensus]) -> Consensus:
    """The most significant. Scoring is dear, so each set of inliers is scored once at the most."""
    distinct = list({each.inliers.tobytes(): each for each in found}.values())
    return distinct[0] if len(distinct) == 1 else max(distinct, key=lambda each: significance(task, each))


def likeliest_at_one_bound(task: Task, found: list[Consensus]) -> Consensus:
    """Where near misses blur their edges, a wider bound alone can put a wrong group of rows in the lead.

    So a tighter group of other rows wins if it is the more significant at the leader's bound too.
    """
    best = likeliest(task, found)
    for other in found:
        is_apart = 2 * np.count_nonzero(other.inliers & best.inliers) < np.count_nonzero(other.inliers)
        if is_apart and other.noise_bound < best.noise_bound:
            widened = task.consensus(other.model, best.noise_bound)
            best = other if significance(task, widened) > significance(task, best) else best
    return best
