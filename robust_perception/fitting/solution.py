"""What a method, or one of its proposers, hands to the verdict."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from robust_perception.estimate import Refusal
from robust_perception.estimators.task import Consensus


class Solution(NamedTuple):
    consensus: Consensus
    gap: float | None = None
    """How much better a search leaves possible, or ADAPT's bound on its sub-optimality."""
    certified: bool = False
    details: Mapping[str, Any] = MappingProxyType({})
    judged_bound: float | None = None
    """The bound to judge at, where the given one is far above the noise or on another residual."""
    doubt: Refusal | None = None
    """Why the method itself does not trust the result, as a clause."""
    solved_by: str | None = None
    """The algorithm that found it, where that is not the method that was asked for."""
    as_given: bool = False
    """The method counted its inliers on the rows as given, repeats included, by a residual of its own."""
