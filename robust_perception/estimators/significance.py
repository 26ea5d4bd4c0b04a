"""How unlikely it is that a consensus arose from wrong measurements alone."""

from math import lgamma, log
from typing import Any

import numpy as np
from scipy.special import chdtr, rel_entr

from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.protocol import Problem
from robust_perception.problems.rows import RowProblem

# Pure noise is expected to reach this once in e**7, about 1,100, inputs at the most.
SIGNIFICANT = 7.0


def scattered_chance(problem: Problem, bound: Any, scale: float) -> Any:
    """How often a wrong measurement falls within the bound, if its error is Gaussian with this RMS length."""
    return chdtr(problem.residual_dims, problem.residual_dims * (bound / scale) ** 2)


def chance_of(problem: Problem, consensus: Consensus) -> float:
    """How often a wrong measurement agrees with this model."""
    chance = float(scattered_chance(problem, consensus.noise_bound, problem.scale))
    if hasattr(problem, 'chance'):
        return max(chance, float(problem.chance(consensus.model, consensus.noise_bound)))
    return chance


def surprise(problem: Problem, total: int, agreeing: Any, chance: Any, fitted: bool = True) -> Any:
    """Minus the logarithm of the number of models expected to gather this many measurements by chance.

    The first term is the log-likelihood ratio of inliers plus outliers against outliers alone,
    leaving out the measurements that a model fits by construction. The second counts the models.
    """
    absorbed = fitted * problem.parameter_count / problem.residual_dims
    trials = max(total - absorbed, 1e-9)
    chance = np.minimum(np.maximum(chance, 1e-300), 1 - 1e-12)
    share = np.minimum(np.maximum((agreeing - absorbed) / trials, chance), 1)
    log_ratio = trials * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
    return log_ratio - (lgamma(total + 1) - lgamma(absorbed + 1) - lgamma(trials + 1) + log(max(total, 1)))


def significance(task: Task, consensus: Consensus) -> float:
    """The surprise at the consensus's bound.

    A point that agrees is far more evidence than a plane that does, so kinds of measurement are
    weighed apart. The model is taken to be fitted to whichever kind that costs the most.
    """
    problem = task.problem
    kinds = problem.kinds if isinstance(problem, RowProblem) else []
    fitted, free = [], []
    for rows, part in kinds or [(slice(None), problem)]:
        chance = chance_of(part, consensus)
        agreeing = np.count_nonzero(consensus.inliers[rows])
        fitted.append(surprise(part, part.size, agreeing, chance))
        free.append(max(0.0, surprise(part, part.size, agreeing, chance, fitted=False)) if kinds else 0.0)
    return float(sum(free) + np.min(np.subtract(fitted, free)))
