"""The choice between the results of several runs."""

from collections.abc import Iterable

from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task


def likeliest(task: Task, found: Iterable[Consensus]) -> Consensus:
    """The most significant. Scoring is dear, so each set of inliers is scored once at the most."""
    distinct = list({each.inliers.tobytes(): each for each in found}.values())
    return distinct[0] if len(distinct) == 1 else max(distinct, key=lambda each: significance(task, each))
