"""The methods by name."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimators.adapt import adapt_mc, adapt_mts, suboptimality
from robust_perception.estimators.adapt_mint import adapt_mint
from robust_perception.estimators.choice import likeliest
from robust_perception.estimators.gnc import gnc_gm, gnc_tls
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.greedy import greedy
from robust_perception.estimators.leverage import concentrated
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.auto import auto
from robust_perception.problems.epipolar import Epipolar
from robust_perception.problems.levelled import Levelled
from robust_perception.search.levelled_bnb import levelled_bnb

_MINIMALLY_TUNED: dict[str, Callable[[Task], Consensus]] = {'gnc_mint': gnc_mint, 'adapt_mint': adapt_mint}
_BOUNDED: dict[str, Callable[[Task, float], Consensus]] = {
    'gnc_tls': gnc_tls,
    'gnc_gm': gnc_gm,
    'adapt_mc': adapt_mc,
    'adapt_mts': adapt_mts,
    'greedy': greedy,
}
_WITH_SUBOPTIMALITY = ('adapt_mc', 'adapt_mts')
# A start from RANSAC holds the measurements within this many of its bounds.
_BAND = 3.0


class Solution(NamedTuple):
    consensus: Consensus
    gap: float | None = None
    """How many more inliers a search leaves possible, or ADAPT's bound on its sub-optimality."""


def bound_for(task: Task) -> float:
    """The bound given, or else the one that `auto` estimates."""
    low, high = task.noise_range
    return high if low == high else auto(task).noise_bound


def _levelled_bnb(task: Task) -> Solution:
    if not isinstance(task.problem, Levelled):
        others = ', '.join(name for name in METHODS if name != 'levelled_bnb')
        raise InputError(f"levelled_bnb applies only to the model 'levelled'; this one takes {others}")
    if task.known.any() or task.weights.min() != task.weights.max():
        raise InputError(
            'levelled_bnb counts all matches alike, so it takes no weights, sigma or known_inliers'
        )
    noise_bound = bound_for(task)
    pose, inliers, gap = levelled_bnb(task.problem, noise_bound, task.deadline)
    return Solution(Consensus(pose, inliers, noise_bound), gap)


def _descend(name: str, task: Task, from_ransac: bool = False) -> Solution:
    """One of the methods that work their way down from least squares."""
    if name in _BOUNDED:
        task = task.with_bound(bound_for(task))

    def run(rows: np.ndarray) -> Consensus:
        """On these rows alone, unless they are too few. The consensus is that of all rows."""
        weights = task.weights * (rows | task.known)
        whole = np.count_nonzero(weights) < task.fewest or np.array_equal(weights, task.weights)
        part = task if whole else replace(task, weights=weights)
        found = (
            _BOUNDED[name](part, task.noise_range[1]) if name in _BOUNDED else _MINIMALLY_TUNED[name](part)
        )
        return found if whole else settle(task, found.model)

    found = likeliest(task, map(run, _starting_rows(task, from_ransac)))
    return Solution(found, suboptimality(task, found) if name in _WITH_SUBOPTIMALITY else None)


def _starting_rows(task: Task, from_ransac: bool) -> Iterator[np.ndarray]:
    if from_ransac:
        model, _, bound = ransac(task)
        yield task.consensus(model, _BAND * bound).inliers
        return
    yield task.weights > 0
    # A wrong match far along its epipolar line has a small residual, and holds a wrong epipole in place.
    if isinstance(task.problem, Epipolar):
        yield concentrated(task, task.problem)


_DESCENDING = (*_MINIMALLY_TUNED, *_BOUNDED)
METHODS: dict[str, Callable[[Task], Solution]] = {
    'auto': lambda task: Solution(auto(task)),
    **{name: partial(_descend, name) for name in _DESCENDING},
    'ransac': lambda task: Solution(ransac(task)),
    'levelled_bnb': _levelled_bnb,
}
CERTIFYING = frozenset({'levelled_bnb'})


def run_method(name: str, task: Task, start: str) -> Solution:
    """`start` is 'least_squares' or 'ransac', and matters only to GNC, ADAPT and Greedy."""
    return _descend(name, task, start == 'ransac') if name in _DESCENDING else METHODS[name](task)
