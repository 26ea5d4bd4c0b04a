"""One group of rows, out of a consensus that holds several."""

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.estimators.mixture import larger_group
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.rows import RowProblem


def separated(task: Task, found: Consensus) -> Consensus:
    """Of two groups within a consensus, the larger one at its own bound.

    Two that run into each other may be one that the model fits roughly, as through a real lens.
    Their consensus stays whole, and its covariance covers the larger group.
    """
    independent = without_near_repeats(task, found)
    part = independent.consensus(found.model, found.noise_bound)
    while (group := larger_group(independent, part)) is not None and group.sum() < part.inliers.sum():
        residuals = independent.residuals(model := independent.refine(part.model, group))
        bound = estimate_bound(independent, np.where(group, residuals, np.inf))
        far = np.median(residuals[part.inliers & ~group]) > NEAR_MISS * bound
        if not (far or _jumps(independent, part.inliers, group, residuals > bound)):
            break
        # A group that is no tighter may still hold several.
        part = Consensus(model, group, bound)
        if far or bound < found.noise_bound:
            found = task.consensus(model, min(bound, found.noise_bound))
    return found


def _jumps(task: Task, rows: np.ndarray, group: np.ndarray, beyond: np.ndarray) -> bool:
    """Whether the errors jump between neighbours, which a smooth misfit never makes them do.

    The other rows touch the group half as often as if shuffled, or lie beyond its bound where they do.
    """
    assert isinstance(task.problem, RowProblem)
    places, labels = task.problem.places()[rows], group[rows]
    touching = ~labels & labels[cKDTree(places).query(places, 2)[1][:, 1]]
    interleaved = 2 * touching.mean() > labels.mean() * (1 - labels.mean())
    return bool(interleaved or 2 * np.sum(touching & beyond[rows]) >= touching.sum() + task.fewest)
