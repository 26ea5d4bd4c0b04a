"""What the models of matched pixels share."""

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import chance_of
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.models.sampled import LARGE_SHARE, SampledTraits

_PLAUSIBLE_PIXELS = 5.0
# The widest estimated bound, as a share of the pixels' scale.
_WIDEST = 0.15
# Their samples are larger than those of other models, so more are drawn.
_RIVAL_SAMPLES = 4000


class PixelTraits(SampledTraits):
    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        verdict, (low, high) = super().special_case(task, consensus), task.noise_range
        if verdict.refusal is None and low < high and consensus.noise_bound > _WIDEST * task.problem.scale:
            return Verdict(
                Refusal('degenerate', 'that is too wide, against their spread, to fix the model'), {}
            )
        return verdict


class ImageTraits(PixelTraits):
    def in_doubt(self, task: Task, found: Consensus, solved_by: str) -> bool:
        """GNC and ADAPT break down long before sampling does, and can only improve on a near thing."""
        if not super().in_doubt(task, found, solved_by):
            return False
        return bool(task.known.any() or found.inliers.mean() > chance_of(task.problem, found) + LARGE_SHARE)

    def plausible_noise(self, task: Task) -> float:
        return _PLAUSIBLE_PIXELS

    def sampled_rival(self, rejected: Task, least: float) -> Consensus:
        return ransac(rejected, True, _RIVAL_SAMPLES, least)
