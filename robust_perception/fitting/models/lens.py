"""What a lens adds to a panorama.

A focal length shows only in how the image bends as the camera turns. A compact camera's barrel distortion
undoes a third of that, and leaves residuals under a pixel.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import likeliest
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.alternatives import with_problem, with_tighter_bounds
from robust_perception.problems.lens import Lens
from robust_perception.problems.panorama import Panorama, rotation_and_focal_length

# How often a perfect lens is taken for one that is not.
_FALSE_ALARMS = 1e-4
# A tight bound cuts off the very matches that show the distortion, so a fit also starts from more of them.
_REACHES = (1, 4)
# Errors under this share of the scale are rounding.
_ROUNDING = 1e-6


class Corrected(NamedTuple):
    task: Task
    """On the pixels of a pinhole."""
    consensus: Consensus
    distortion: float = 0.0
    """A pixel r focal lengths from the principal point belongs at r / (1 - distortion r^2)."""
    zoom: float = 1.0


def through_lens(task: Task, consensus: Consensus) -> Corrected:
    """As given, unless a distortion and a zoom fit significantly better."""
    return _corrected(task, consensus) or Corrected(task, consensus)


@remembered
def _corrected(task: Task, consensus: Consensus) -> Corrected | None:
    problem = task.problem
    assert isinstance(problem, Panorama)
    lens = Lens(problem.rows, problem.principal_points)
    general = with_tighter_bounds(task, consensus, lens)
    if np.count_nonzero(consensus.inliers) < general.fewest:
        return None
    start, residuals = Lens.perfect(consensus.model), task.residuals(consensus.model)
    starts = (general.refine(start, residuals <= reach * consensus.noise_bound) for reach in _REACHES)
    model, inliers, bound = likeliest(general, (settle(general, each) for each in starts))
    if (spare := 2 * np.count_nonzero(inliers) - lens.parameter_count) <= 0:
        return None

    pinhole, own = (
        task.weights[inliers] @ residuals[inliers] ** 2
        for residuals in (problem.residuals(task.refine(consensus.model, inliers)), lens.residuals(model))
    )
    variance = own / spare + (_ROUNDING * problem.scale) ** 2
    if not (pinhole - own) / 2 > fdtri(2, spare, 1 - _FALSE_ALARMS) * variance:
        return None
    return Corrected(
        with_problem(task, problem.with_rows(lens.corrected(model, problem.rows))),
        Consensus(model[:3], inliers, bound),
        float(model[3, 0] * (rotation_and_focal_length(model[:3])[1] / lens.radius) ** 2),
        float(np.exp(model[3, 1])),
    )
