"""`tree_search` as a method of `fit`."""

from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.repeats import without_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.tree_doubt import ReferenceFit
from robust_perception.problems.descent import Descending
from robust_perception.search.tree.counting import Counting
from robust_perception.search.tree.forms import AlgebraicEpipolar, form_of
from robust_perception.search.tree.maximum import TREES, maximum_consensus
from robust_perception.search.tree.state import MOST_WORK

# All that is spent on a bound which is surely a mistake.
_TOKEN_WORK = MOST_WORK / 100


def tree_search(task: Task, initial: np.ndarray | None, tree: str) -> Solution:
    assert isinstance(task.problem, Descending)
    weights = task.weights * task.sigma**2
    if weights.min() < (1 - 1e-9) * weights.max():
        raise InputError('tree_search counts all rows alike, so it takes no uneven weights: use sigma')
    form, distinct, (low, high) = form_of(task.problem), without_repeats(task), task.noise_range
    task.report(0.0, 'finding a first model')
    sampled = ransac(distinct).model if low == high and not isinstance(form, AlgebraicEpipolar) else None
    # A model that this form cannot express has entries and residuals that are not finite.
    with np.errstate(all='ignore'):
        reference = ReferenceFit(distinct, form, sampled)
        counting = Counting(task, form, high if low == high else reference.counted_bound())
        work = np.inf if task.deadline.is_set else MOST_WORK
        work = _TOKEN_WORK if reference.is_absurd(counting.bound) else work
        starts = [each for each in (initial, sampled, reference.core.model) if each is not None]
        found = maximum_consensus(counting, starts, TREES[tree], work)
        model = _centred(counting, found.model, reference)
        inliers, judged = counting.inliers(model), reference.own_bound(model, counting.bound)
        doubt = reference.doubt(model, counting.bound)

    gap = found.most_inliers - int(inliers.sum())
    details: dict[str, Any] = {'nodes': found.nodes, 'stray': reference.deviation(model) / task.unit}
    if form.name:
        details['residual'] = form.name
    if isinstance(form, AlgebraicEpipolar):
        details['rank'] = form.rank(model)
    consensus = Consensus(model, inliers, counting.bound)
    solution = Solution(consensus, gap, gap == 0, details, doubt=doubt)
    return solution._replace(judged_bound=judged, as_given=True) if form.name else solution


def _centred(counting: Counting, model: np.ndarray, reference: ReferenceFit) -> np.ndarray:
    """As near to least squares as loses no inlier, or to the core if outliers pull least squares away."""
    inliers = counting.inliers(model)

    def towards(target: np.ndarray) -> np.ndarray:
        nearest = counting.nearest(target, inliers, int(inliers.sum()))
        return model if nearest is None else nearest

    fitted = towards(counting.least_squares(model, inliers))
    return towards(reference.core.model) if reference.doubt(fitted, counting.bound) else fitted
