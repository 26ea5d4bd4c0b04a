"""What the models of matched pixels share."""

from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import chance_of
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.models.sampled import LARGE_SHARE, SampledTraits

_PLAUSIBLE_PIXELS = 5.0
# Their samples are larger than those of other models, so more are drawn.
_RIVAL_SAMPLES = 4000


class ImageTraits(SampledTraits):
    def in_doubt(self, task: Task, found: Consensus, solved_by: str) -> bool:
        """GNC and ADAPT break down long before sampling does, and can only improve on a near thing."""
        near = task.known.any() or found.inliers.mean() > chance_of(task.problem, found) + LARGE_SHARE
        return bool(near) and super().in_doubt(task, found, solved_by)

    def plausible_noise(self, task: Task) -> float:
        return _PLAUSIBLE_PIXELS

    def contenders(self, rejected: Task, least: float) -> list[Consensus]:
        return [ransac(rejected, True, _RIVAL_SAMPLES, least)]
