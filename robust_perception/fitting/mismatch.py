"""Matches that no pose of the model explains, but that one fits in part.

A slice of a mirrored scene, or the middle of a scaled or tilted one, beats chance easily.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.general_model import with_tighter_bounds
from robust_perception.problems.point_matches import PointMatches, Rigid

# Fewer matches fit a more general model much better by luck.
_FEWEST = 10
# Another explanation wins with this many times the significance.
_FAR_BETTER = 1.5
# Less than these is a sensor's imperfection, not a wrong model.
_SCALE_ERROR, _TILT_DEGREES = 0.05, 5.0
_MIRROR = (-1, 1, 1, 1, 1, 1)


def mismatch(task: Task, problem: PointMatches, consensus: Consensus) -> str | None:
    """What explains the matches far better than the model does, as a clause."""
    task = with_tighter_bounds(task, consensus)
    own = max(significance(task, consensus), significance(task, settle(task, consensus.model)))
    for cause, altered in _alternatives(problem, consensus.inliers):
        other = replace(task, problem=altered)
        found = settle(other, other.solve(consensus.inliers))
        if np.count_nonzero(found.inliers) >= _FEWEST and significance(other, found) > _FAR_BETTER * own:
            return cause
    return None


def _alternatives(problem: PointMatches, inliers: np.ndarray) -> Iterator[tuple[str, PointMatches]]:
    model = type(problem)
    yield 'one side is mirrored: check that both frames are right-handed', model(problem.rows * _MIRROR)
    ratio = np.sqrt(problem.target[inliers].var(axis=0).sum() / problem.source[inliers].var(axis=0).sum())
    if problem.keeps_lengths and abs(ratio - 1) > _SCALE_ERROR:
        scaled = model(np.hstack([ratio * problem.source, problem.target]))
        yield f'the source is scaled by about {ratio:.2g}: check the units, or set estimate_scale', scaled
    if problem.levelled:
        rigid = Rigid(problem.rows)
        tilt = np.degrees(np.arccos(np.clip(rigid.solve(inliers.astype(float))[2, 2], -1, 1)))
        if tilt > _TILT_DEGREES:
            yield f"one side is tilted by about {tilt:.0f} degrees: level it, or fit 'rigid'", rigid
