"""Whether a camera's pose makes up for wrong intrinsics, as after an image was resized or cropped."""

from typing import NamedTuple

import numpy as np

from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.problems.least_squares import damped_step, moments_of

# Among the terms for the focal length, the principal point, the pixels' aspect and radial distortion.
_CAUSES = {
    'another focal length': [0],
    'lens distortion': [4],
    'another focal length and principal point': [0, 1, 2],
    'other intrinsics': [0, 1, 2, 3, 4],
}
# Holds the terms that a flat scene leaves free.
_RIDGE = 1e-7
# Of the cost. Under a right calibration, all the terms explain up to 7 % of that of real matches.
_LEAST_SHARE = 0.1


class Miscalibration(NamedTuple):
    cause: str
    step: np.ndarray
    """How the pose would move with that corrected."""


@remembered
def miscalibration(task: Task, consensus: Consensus) -> Miscalibration | None:
    """By the score test. Real maps have smooth errors too, so a cause must also be of some size."""
    problem = task.problem
    assert isinstance(problem, AbsolutePose)
    pose, inliers, _ = consensus
    moments = _moments(problem, pose, problem.rows[inliers], task.weights[inliers])
    return _likeliest_cause(moments, 2 * int(np.count_nonzero(inliers)))


def _likeliest_cause(moments: np.ndarray, measurements: int) -> Miscalibration | None:
    def freed(terms: list[int]) -> tuple[float, np.ndarray]:
        kept = [*range(6), *(6 + term for term in terms), -1]
        step, saved = damped_step(moments[kept][:, kept].copy(), _RIDGE)
        return max(moments[-1, -1] - saved, 1e-12 * moments[-1, -1]), step[:6]

    if not damped_step(moments, _RIDGE)[1] > _LEAST_SHARE * moments[-1, -1]:
        return None
    cost, best, found = freed([])[0], SIGNIFICANT, None
    for cause, terms in _CAUSES.items():
        left, step = freed(terms)
        gain = (measurements - 6 - len(terms)) / 2 * np.log(cost / left) - len(terms) * np.log(measurements)
        if gain > best and left < (1 - _LEAST_SHARE) * cost:
            best, found = gain, Miscalibration(cause, step)
    return found


def _moments(problem: AbsolutePose, pose: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    errors, by_pose = problem.linearised(pose, rows)
    offsets, jacobians = rows[:, :2] + errors - problem.camera[:2, 2], np.zeros((len(rows), 2, 11))
    jacobians[:, :, :6], jacobians[:, :, 6] = by_pose, offsets
    jacobians[:, 0, 7] = jacobians[:, 1, 8] = 1
    jacobians[:, 0, 9] = offsets[:, 0]
    jacobians[:, :, 10] = offsets * np.einsum('ni,ni->n', offsets, offsets)[:, None]
    return moments_of(errors, jacobians, weights)
