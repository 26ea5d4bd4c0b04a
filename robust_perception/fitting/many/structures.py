"""One plane or body among several: its model, its own noise, and what each row says for it."""

from math import lgamma, log
from typing import NamedTuple

import numpy as np

from robust_perception.estimators.significance import absorbed_by, chance_of, log_models, scattered_chance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.rows import RowProblem, median

# Of Student's distribution. Real matches stray too far for a Gaussian, which would make structures of them.
_FREEDOMS = 4.0
_SIGMAS_A_BOUND = 3.0
# Of the scale. Within less, the count of outliers wavers so much that a structure could gain by its luck.
_LEAST_REACH = 0.05
# A row with less of a share in a structure is left out of its fit.
_LEAST_SHARE = 0.05


class Structure(NamedTuple):
    model: np.ndarray
    squares: np.ndarray
    """Each row's squared residual."""
    variance: float
    ratios: np.ndarray
    """How much likelier each row is as a member than as an outlier."""
    price: float
    """As in the NFA: the log of the number of models, and the evidence of the rows that a model absorbs."""


def structure_of(task: Task, model: np.ndarray, shares: np.ndarray, variance: float = 0.0) -> Structure:
    """`shares` says how far each row belongs, from 0 to 1. `variance` is where its estimate starts."""
    problem = task.problem
    assert isinstance(problem, RowProblem)
    dims, squares = problem.mean_dims, np.minimum(task.residuals(model), 1e15) ** 2
    low, high = ((end / _SIGMAS_A_BOUND) ** 2 for end in task.noise_range)
    variance = max(variance or median(squares[shares >= shares.max() / 2]) / dims, low)
    spare = max(dims * shares.sum() - problem.parameter_count, 1e-3)
    for _ in range(2):
        pulls = shares * (_FREEDOMS + dims) / (_FREEDOMS + squares / variance)
        variance = min(max(float(np.einsum('n,n->', pulls, squares)) / spare, low), high)

    # Outliers are as dense near the model as the NFA takes them to be.
    bound = max(_SIGMAS_A_BOUND * variance**0.5, _LEAST_REACH * problem.scale)
    chance = chance_of(problem, Consensus(model, shares > 0, bound))
    crowding = chance / scattered_chance(problem, bound, problem.scale)
    peak = lgamma((_FREEDOMS + dims) / 2) - lgamma(_FREEDOMS / 2) - log(crowding)
    peak += dims / 2 * log(2 * problem.scale**2 / (dims * _FREEDOMS * variance))
    ratios = np.exp(peak - (_FREEDOMS + dims) / 2 * np.log1p(squares / (_FREEDOMS * variance)))
    absorbed = absorbed_by(problem)
    price = log_models(problem.size, absorbed) + absorbed * max(peak, 0.0)
    return Structure(model, squares, variance, ratios, price)


def refitted(task: Task, structure: Structure, shares: np.ndarray) -> Structure:
    trust = np.where(
        shares < _LEAST_SHARE, 0, shares / (1 + structure.squares / (_FREEDOMS * structure.variance))
    )
    if np.count_nonzero(trust) < task.fewest:
        return structure
    return structure_of(task, task.refine(structure.model, trust), shares, structure.variance)
