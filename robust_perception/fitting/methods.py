"""The methods by name."""

from collections.abc import Callable
from typing import NamedTuple

from robust_perception.errors import InputError
from robust_perception.estimators.adapt_mint import adapt_mint
from robust_perception.estimators.gnc import gnc_tls
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.auto import auto
from robust_perception.problems.levelled import Levelled
from robust_perception.search.levelled_bnb import levelled_bnb


class Solution(NamedTuple):
    consensus: Consensus
    gap: float | None = None
    """How many more inliers are possible, where the method can tell."""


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
            'levelled_bnb counts all matches alike, so it takes neither weights nor known_inliers'
        )
    noise_bound = bound_for(task)
    pose, inliers, gap = levelled_bnb(task.problem, noise_bound, task.deadline)
    return Solution(Consensus(pose, inliers, noise_bound), gap)


METHODS: dict[str, Callable[[Task], Solution]] = {
    'auto': lambda task: Solution(auto(task)),
    'gnc_mint': lambda task: Solution(gnc_mint(task)),
    'adapt_mint': lambda task: Solution(adapt_mint(task)),
    'gnc_tls': lambda task: Solution(gnc_tls(task, bound_for(task))),
    'levelled_bnb': _levelled_bnb,
}
CERTIFYING = frozenset({'levelled_bnb'})


def run_method(name: str, task: Task, start: str) -> Solution:
    return METHODS[name](task)
