"""Leverage points: wrong matches that agree with a planar motion by chance, and steer it.

Two parameters survive so many wrong matches that dozens agree. They lie far along their epipolar lines, so
over a short baseline they alone seem to fix the heading.
"""

import numpy as np

from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.chance_inliers import chance_inlier_count
from robust_perception.problems.planar_motion import PlanarMotion

_MOST_SHARE = 0.5
_REFITS = 3


def without_leverage_points(task: Task, consensus: Consensus) -> np.ndarray:
    """The inliers, less as many of those with the most parallax as chance may have supplied."""
    problem, (model, inliers, bound) = task.problem, consensus
    assert isinstance(problem, PlanarMotion)
    rows = np.flatnonzero(inliers)
    by_chance = chance_inlier_count(inliers, problem.chance(model, bound), _MOST_SHARE)
    left_out = min(by_chance, len(rows) - task.fewest)
    kept = inliers.copy()
    kept[rows[np.argsort(-problem.parallax(model)[rows])[: max(0, left_out)]]] = False
    return kept | task.known


def robustly_refitted(task: Task, consensus: Consensus) -> Consensus:
    """A planar motion's consensus, refitted without its leverage points. Any other stays as it is."""
    for _ in range(_REFITS if isinstance(task.problem, PlanarMotion) else 0):
        kept = without_leverage_points(task, consensus)
        if np.array_equal(kept, consensus.inliers):
            break
        consensus = task.consensus(task.refine(consensus.model, kept), consensus.noise_bound)
    return consensus
