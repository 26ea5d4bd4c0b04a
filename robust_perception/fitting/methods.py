"""The methods by name."""

from collections.abc import Callable, Iterator

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.adapt import adapt_mc, adapt_mts, suboptimality
from robust_perception.estimators.gnc import gnc_gm, gnc_tls
from robust_perception.estimators.greedy import greedy
from robust_perception.estimators.guided import guided, ranked
from robust_perception.estimators.leverage import concentrated
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import likeliest
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.auto import auto
from robust_perception.fitting.gtm_method import auto_then_gtm, gtm
from robust_perception.fitting.ibco_method import refined
from robust_perception.fitting.settings import MatchSettings
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import MINIMALLY_TUNED
from robust_perception.fitting.tree_method import tree_search
from robust_perception.problems.point_matches import Levelled
from robust_perception.problems.rows import RowProblem
from robust_perception.search.levelled_bnb import levelled_bnb

_BOUNDED: dict[str, Callable[[Task, float], Consensus]] = {
    'gnc_tls': gnc_tls,
    'gnc_gm': gnc_gm,
    'adapt_mc': adapt_mc,
    'adapt_mts': adapt_mts,
    'greedy': greedy,
}
SEARCHES = ('levelled_bnb', 'gtm', 'tree_search')
"""The methods that prove their optimum."""
ESTIMATING_NOISE = (*MINIMALLY_TUNED, 'ransac')
"""The named methods that find their own bound."""
# The shares of the rows that a descent also starts from, where they have scores.
_BEST_SCORED = (1 / 4, 1 / 16)
_WITH_SUBOPTIMALITY = ('adapt_mc', 'adapt_mts')


def bound_for(task: Task) -> float:
    """The bound given, or else the one that `auto` estimates."""
    low, high = task.noise_range
    return high if low == high else auto(task).consensus.noise_bound


def _levelled_bnb(task: Task) -> Solution:
    assert isinstance(task.problem, Levelled)
    if task.known.any() or task.weights.min() != task.weights.max():
        raise InputError(
            'levelled_bnb counts all matches alike, so it takes no weights, sigma or known_inliers'
        )
    noise_bound = bound_for(task)
    pose, inliers, gap = levelled_bnb(task.problem, noise_bound, task.deadline, task.report)
    return Solution(Consensus(pose, inliers, noise_bound), gap, gap == 0)


def _descend(name: str, task: Task, from_ransac: bool = False) -> Solution:
    """One of the methods that work their way down from least squares."""
    if name in _BOUNDED:
        task = task.with_bound(bound_for(task))

    def estimator(part: Task) -> Consensus:
        return _BOUNDED[name](part, task.noise_range[1]) if name in _BOUNDED else MINIMALLY_TUNED[name](part)

    def run(part: Task) -> Consensus:
        """On that part alone, unless it is too small. The consensus is that of all rows."""
        if not part.overdetermined or np.array_equal(part.weights, task.weights):
            return estimator(task)
        return settle(task, estimator(part).model)

    found = likeliest(task, map(run, _starting_parts(task, from_ransac)))
    return Solution(found, suboptimality(task, found) if name in _WITH_SUBOPTIMALITY else None)


def _starting_parts(task: Task, from_ransac: bool) -> Iterator[Task]:
    if from_ransac:
        yield task.near(guided(task) or ransac(task))
        return
    yield task
    if len(order := ranked(task)):
        for share in _BEST_SCORED:
            yield task.within(
                np.isin(np.arange(task.problem.size), order[: int(share * len(order))]) | task.known
            )
    if isinstance(task.problem, RowProblem) and task.problem.has_leverage_points:
        yield task.within(concentrated(task, task.problem) | task.known)


def run_method(task: Task, settings: MatchSettings, initial: np.ndarray | None = None) -> Solution:
    """The method must apply to the task's model."""
    match settings.method:
        case 'auto':
            return auto_then_gtm(task)
        case 'ransac':
            return Solution(guided(task) or ransac(task))
        case 'levelled_bnb':
            return _levelled_bnb(task)
        case 'gtm':
            return gtm(task.with_bound(bound_for(task)))
        case 'ibco':
            return refined(task.with_bound(bound_for(task)), initial)
        case 'tree_search':
            return tree_search(task, initial, settings.tree)
    return _descend(settings.method, task, settings.start == 'ransac')
