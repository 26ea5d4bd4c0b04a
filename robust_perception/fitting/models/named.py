"""What the named models share."""

from collections.abc import Iterator

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.leverage import without_chance_inliers
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.traits import Traits
from robust_perception.fitting.uncertainty import loosest, published_covariance, steady_covariance
from robust_perception.problems.rows import RowProblem


class NamedTraits(Traits):
    def needs_gnc(self, task: Task) -> bool:
        """The others are blind to known inliers."""
        return bool(task.known.any())

    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        assert isinstance(task.problem, RowProblem)
        layout = task.problem.degeneracy(without_chance_inliers(task, consensus), consensus.noise_bound)
        return Verdict(Refusal('degenerate', f'they {layout}, or nearly all do') if layout else None, {})

    def covariance(self, task: Task, consensus: Consensus) -> np.ndarray | None:
        return published_covariance(task, consensus) if hasattr(task.problem, 'covariance') else None


def rotation_deviation(task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
    """Of a model whose covariance ends with a rotation's."""
    radians = loosest(steady_covariance(task, consensus)[3:, 3:])
    yield radians, f'they fix the rotation only to {np.degrees(radians):.0f} degrees'
