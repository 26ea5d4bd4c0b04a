"""How unlikely it is that a consensus arose from wrong measurements alone."""

from math import lgamma, log
from typing import Any

import numpy as np
from scipy.special import chdtr, rel_entr

from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.protocol import Problem

# Pure noise is expected to reach this once in e**7, about 1,100, inputs at the most.
SIGNIFICANT = 7.0


def scattered_chance(problem: Problem, bound: Any, scale: float) -> Any:
    """How often a wrong measurement falls within the bound, if its error is Gaussian with this RMS length."""
    return chdtr(problem.residual_dims, problem.residual_dims * (bound / scale) ** 2)


def surprise(problem: Problem, total: int, agreeing: Any, chance: Any) -> Any:
    """Minus the logarithm of the number of models expected to gather this many measurements by chance.

    The first term is the log-likelihood ratio of inliers plus outliers against outliers alone,
    leaving out the measurements that a model fits by construction. The second counts the models.
    """
    absorbed = problem.parameter_count / problem.residual_dims
    trials = max(total - absorbed, 1e-9)
    chance = np.minimum(np.maximum(chance, 1e-300), 1 - 1e-12)
    share = np.minimum(np.maximum((agreeing - absorbed) / trials, chance), 1)
    log_ratio = trials * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
    return log_ratio - (lgamma(total + 1) - lgamma(absorbed + 1) - lgamma(trials + 1) + log(max(total, 1)))


def surprise_of(task: Task, consensus: Consensus, total: int, agreeing: int) -> float:
    """The surprise at the consensus's bound, by the problem's own count of chance where it has one."""
    problem = task.problem
    chance = scattered_chance(problem, consensus.noise_bound, problem.scale)
    if hasattr(problem, 'chance'):
        chance = max(chance, problem.chance(consensus.model, consensus.noise_bound))
    return float(surprise(problem, total, agreeing, chance))


def significance(task: Task, consensus: Consensus) -> float:
    return surprise_of(task, consensus, task.problem.size, int(np.count_nonzero(consensus.inliers)))
