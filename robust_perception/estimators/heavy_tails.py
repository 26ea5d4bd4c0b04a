"""Maximum likelihood on the inliers, where their errors may have a heavier tail than a Gaussian's."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.least_squares import RIDGE, damped_step, moments_of
from robust_perception.problems.rows import RowProblem

_STEPS, _NOISE_STEPS = 6, 3
# Times the mean square: where the width starts, and its floor, without which three rows would fit exactly.
_FIRST_WIDTH, _LEAST_WIDTH = 3.0, 0.05


def under_students(task: Task, found: Consensus) -> Consensus:
    """For errors in the plane. Gaussian ones get many degrees of freedom, and so nearly least squares."""
    problem, (model, inliers, bound) = task.problem, found
    assert isinstance(problem, RowProblem)
    if np.count_nonzero(inliers) < 4 * task.fewest:
        return found
    trust = np.zeros(problem.size)
    trust[inliers] = _trust(*problem.linearised(model, problem.rows[inliers]), task.weights[inliers])
    return task.consensus(task.refine(model, trust), bound) if np.isfinite(trust).all() else found


@kernel
def _trust(errors: np.ndarray, jacobians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Expectation-maximisation on the linearised errors, whose squares then follow Lomax's distribution."""
    count, step = len(errors), np.zeros(jacobians.shape[2])
    squares, trust, weighted, width, floor = np.empty(count), np.empty(count), np.empty(count), 0.0, 0.0
    for done in range(_STEPS):
        total = 0.0
        for i in range(count):
            u, v = errors[i, 0], errors[i, 1]
            for a in range(len(step)):
                u, v = u + jacobians[i, 0, a] * step[a], v + jacobians[i, 1, a] * step[a]
            squares[i] = weights[i] * (u * u + v * v)
            total += squares[i]
        if done == 0:
            width, floor = _FIRST_WIDTH * total / count, _LEAST_WIDTH * total / count
        for _ in range(_NOISE_STEPS):
            logs = shares = 0.0
            for i in range(count):
                trust[i] = width / (width + squares[i])
                logs, shares = logs - np.log(trust[i]), shares + 1 - trust[i]
            # Both of the likelihood's equations hold where this factor is 1.
            width = max(floor, width * ((count / logs + 1) * shares / count) ** 3)
        for i in range(count):
            weighted[i] = weights[i] * trust[i]
        step = damped_step(moments_of(errors, jacobians, weighted), RIDGE)[0]
    return trust
