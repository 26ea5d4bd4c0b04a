"""A more general motion, or a more robust fit, that explains the matches of a planar motion better.

Two degrees of roll can pull the best planar pose thirty degrees aside, and so can the wrong matches that
fall within the bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_perception.estimators.noise import estimate_bound, settle
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.general_model import best_fit, fits_better, with_tighter_bounds
from robust_perception.fitting.leverage_points import robustly_refitted
from robust_perception.geometry.poses import pose_error
from robust_perception.problems.essential import Essential
from robust_perception.problems.planar_motion import PlanarMotion, planar_pose, yaw_and_heading

# Up to these, in degrees, a difference is a vehicle's suspension and not a wrong pose.
_ROTATION, _TRAVEL = 3.0, 5.0
_NEGLIGIBLE = 1.0
# A bound is generous if the noise ends within this share of it.
GENEROUS = 0.5


class GeneralMotion(NamedTuple):
    task: Task
    consensus: Consensus

    @property
    def tilted(self) -> bool:
        return isinstance(self.task.problem, Essential)

    @property
    def flattened(self) -> np.ndarray:
        return planar_pose(*yaw_and_heading(self.consensus.model))

    def degrees_from(self, pose: np.ndarray) -> tuple[float, float]:
        """In rotation, and in the direction of travel."""
        chord, rotation = pose_error(pose, self.consensus.model)
        return rotation, float(np.degrees(2 * np.arcsin(min(1.0, chord / 2))))

    def is_near(self, pose: np.ndarray) -> bool:
        rotation, travel = self.degrees_from(pose)
        return rotation <= _ROTATION and travel <= _TRAVEL


@remembered
def general_motion(task: Task, consensus: Consensus) -> GeneralMotion | None:
    """None unless the model is a planar motion, and something fits clearly better."""
    if not isinstance(problem := task.problem, PlanarMotion):
        return None
    general = with_tighter_bounds(task, consensus, Essential(problem.rows, problem.cameras))
    found = best_fit(general, consensus, consensus.model[None])
    if found and fits_better(general, found, task, consensus):
        return GeneralMotion(general, found)
    return _steadier(replace(task), consensus)


def steadied(task: Task, consensus: Consensus) -> Consensus:
    """The planar part of the general motion, unless that is far from planar."""
    general = general_motion(task, consensus)
    if general is None or not general.is_near(pose := general.flattened):
        return consensus
    return task.consensus(pose, estimate_bound(task, task.residuals(pose)))


def _steadier(task: Task, consensus: Consensus) -> GeneralMotion | None:
    """At a tighter bound if this one is generous, and without the leverage points."""
    tighter, least = with_tighter_bounds(task, consensus), max(SIGNIFICANT, significance(task, consensus))
    found = best_fit(tighter, consensus, settle(tighter, consensus.model).model[None])
    if found and found.noise_bound <= GENEROUS * consensus.noise_bound and significance(task, found) >= least:
        return GeneralMotion(tighter, robustly_refitted(task, found))
    general = GeneralMotion(task, robustly_refitted(task, consensus))
    return general if max(general.degrees_from(consensus.model)) > _NEGLIGIBLE else None
