"""Weak perspective, which holds only for what is small against its distance."""

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import improved
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.alternatives import fits_better, with_tighter_bounds
from robust_perception.fitting.models.sampled import NonMinimalTraits
from robust_perception.problems.projection import Projection
from robust_perception.problems.shape import Shape

# Perspective that moves the keypoints by this share of their scale turns the best view by a few degrees.
_MOST_MISFIT = 0.02


class ShapeTraits(NonMinimalTraits):
    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        if _in_perspective(task, consensus):
            clause = "they fit far better in perspective: fit 'absolute_pose'"
            return Verdict(Refusal('wrong_model', clause), {})
        return super().special_case(task, consensus)


def _in_perspective(task: Task, consensus: Consensus) -> bool:
    assert isinstance(task.problem, Shape)
    problem, start = Projection.from_view(task.problem.rows, consensus.model)
    general = with_tighter_bounds(task, consensus, problem)
    if np.count_nonzero(consensus.inliers) <= general.fewest:
        return False
    start = general.refine(start, consensus.inliers)
    found = settle(general, improved(general, Sampler(general), start).model)
    if not fits_better(general, found, task, consensus):
        return False
    misfit = np.sqrt(np.mean(task.problem.residuals(consensus.model)[found.inliers] ** 2))
    return bool(misfit > _MOST_MISFIT * task.problem.scale)
