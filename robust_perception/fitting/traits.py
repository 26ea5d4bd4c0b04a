"""What a model declares, so that `auto` and the verdict need know none by name."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from robust_perception.estimate import Verdict
from robust_perception.estimators.adapt_mint import adapt_mint
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.guided import guided
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.uncertainty import covariance_on

TOLERANCE = 5.0
"""In degrees. An answer is fixed at least this well, and a model that differs by less is no other answer."""

Proposer = tuple[str, Callable[[Task], Consensus | None]]
MINIMALLY_TUNED: dict[str, Callable[[Task], Consensus]] = {'gnc_mint': gnc_mint, 'adapt_mint': adapt_mint}


class Alternative(NamedTuple):
    """Another model of the same rows, fitted."""

    task: Task
    consensus: Consensus
    objection: str | None
    """What is wrong with the answer if this fits better, as a clause. None if they differ too little."""
    details: Mapping[str, Any] = MappingProxyType({})


class Twin(NamedTuple):
    """A distinct model that explains most of the same rows."""

    model: np.ndarray
    clause: str
    tolerance: float
    """Up to this residual, a row is no evidence against either."""


class Traits:
    """Those of a user's own `Problem`, which cannot be cut into rows and is judged by significance alone."""

    def proposers(self, task: Task) -> Iterator[Proposer]:
        """From the quickest to the most thorough."""
        yield 'ransac', ransac
        yield from MINIMALLY_TUNED.items()

    def in_doubt(self, task: Task, found: Consensus, solved_by: str) -> bool:
        """Whether the next proposer should run, after this one."""
        gnc_ran = solved_by in MINIMALLY_TUNED
        return (self.needs_gnc(task) and not gnc_ran) or significance(task, found) < SIGNIFICANT

    def needs_gnc(self, task: Task) -> bool:
        """Whether the quick proposers may miss what GNC-MinT finds, even where they find something."""
        return True

    def propose(self, task: Task) -> Solution:
        """The most significant consensus of the proposers, which run for as long as there is doubt."""
        best = None
        for name, proposer in chain([('prosac', guided)], self.proposers(task)):
            if (found := proposer(task)) is None:
                continue
            if best is None or significance(task, found) > significance(task, best.consensus):
                best = Solution(found, solved_by=name)
            if task.deadline.passed or not self.in_doubt(task, best.consensus, name):
                break
        assert best is not None
        return best

    def contenders(self, rejected: Task, least: float) -> list[Consensus]:
        """A quick search of the rows that a consensus leaves, for groups of so many, at its noise or more."""
        return []

    def twins(self, task: Task, consensus: Consensus) -> Iterator[Twin]:
        return iter(())

    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        """Models that contain this one, or that a user may have meant."""
        return iter(())

    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        """Whether a layout, or a simpler model within this one, leaves it free. A reason is a clause."""
        return Verdict(None, {})

    def corrected(self, task: Task, consensus: Consensus) -> tuple[Task, Consensus]:
        """What is returned for a consensus that has been accepted."""
        return task, consensus

    def covariance(self, task: Task, consensus: Consensus) -> np.ndarray | None:
        if not hasattr(task.problem, 'covariance'):
            return None
        return covariance_on(task, consensus, consensus.inliers)

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        """Standard deviations that have no unit, such as radians, each with a clause for when it is large."""
        return iter(())
