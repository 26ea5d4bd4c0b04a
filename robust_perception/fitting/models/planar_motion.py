"""A planar motion, which lies within a general one.

Two degrees of roll can pull the best planar pose thirty degrees aside, and so can the wrong matches that
fall within the bound.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimators.leverage import without_chance_inliers
from robust_perception.estimators.noise import estimate_bound, settle
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.alternatives import best_fit, fits_better, with_tighter_bounds
from robust_perception.fitting.models.two_views import (
    RelativePoseTraits,
    degrees_apart,
    described,
    same_answer,
)
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import Alternative
from robust_perception.fitting.uncertainty import published_covariance
from robust_perception.problems.essential import Essential
from robust_perception.problems.planar_motion import PlanarMotion, planar_pose, yaw_and_heading

# A given bound is generous if the noise ends within this share of it. It may be so many times too large.
_GENEROUS, _MOST_GENEROUS = 0.5, 10.0
_REFITS = 3


class PlanarMotionTraits(RelativePoseTraits):
    def _searched(self, task: Task) -> Solution:
        low, high = task.noise_range
        # Within a generous bound, some wrong motion gathers more matches than the true one.
        narrow = replace(task, noise_range=(high / _MOST_GENEROUS, high)) if low == high else task
        proposal = super()._searched(narrow)
        found = proposal.consensus
        generous = found.noise_bound <= _GENEROUS * low
        found = self.steadied(task, found if generous or low < high else settle(task, found.model))
        given = task.consensus(found.model, max(low, found.noise_bound))
        if general := _better_motion(task, given):
            pose = _flattened(general.consensus.model)
            if same_answer(pose, general.consensus.model):
                bound = estimate_bound(task, task.residuals(pose))
                return proposal._replace(consensus=task.consensus(pose, bound))
        return proposal._replace(consensus=given, judged_bound=found.noise_bound if generous else None)

    def steadied(self, task: Task, consensus: Consensus) -> Consensus:
        """Two parameters survive so many wrong matches that dozens agree, and steer a short baseline."""
        for _ in range(_REFITS):
            kept = without_chance_inliers(task, consensus)
            if np.array_equal(kept, consensus.inliers):
                break
            consensus = task.consensus(task.refine(consensus.model, kept), consensus.noise_bound)
        return consensus

    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        if general := _general_motion(task, consensus):
            yield general

    def covariance(self, task: Task, consensus: Consensus) -> np.ndarray | None:
        """The pose is off by its distance from a better general one, besides the noise of that."""
        if (general := _better_motion(task, consensus)) is None:
            return super().covariance(task, consensus)
        pose, other = consensus.model, general.consensus.model
        turn = Rotation.from_matrix(other[:3, :3] @ pose[:3, :3].T).as_rotvec()
        offset = np.concatenate([other[:3, 3] - pose[:3, 3], turn])
        return published_covariance(general.task, general.consensus) + np.outer(offset, offset)


@remembered
def _general_motion(task: Task, consensus: Consensus) -> Alternative | None:
    problem = task.problem
    assert isinstance(problem, PlanarMotion)
    general = with_tighter_bounds(task, consensus, Essential(problem.rows, problem.cameras))
    if (found := best_fit(general, consensus, consensus.model[None])) is None:
        return None
    tilt = max(degrees_apart(_flattened(found.model), found.model))
    other = Alternative(general, found, None, {'tilt_degrees': tilt})
    if same_answer(consensus.model, found.model):
        return other
    away = described(*degrees_apart(consensus.model, found.model))
    clause = f"'essential' fits far better, with {away}: the motion is not planar, or the camera not level"
    return other._replace(objection=clause)


def _better_motion(task: Task, consensus: Consensus) -> Alternative | None:
    """As the verdict finds it."""
    task = without_near_repeats(task, consensus)
    consensus = task.consensus(consensus.model, consensus.noise_bound)
    general = _general_motion(task, consensus)
    return general if general and fits_better(general.task, general.consensus, task, consensus) else None


def _flattened(pose: np.ndarray) -> np.ndarray:
    return planar_pose(*yaw_and_heading(pose))
