"""A consensus belongs to a region of models. Of those, the one nearest to least squares is the likeliest."""

from collections.abc import Callable

import numpy as np

from robust_perception.estimators.task import Task
from robust_perception.problems.descent import Descending

_HALVINGS = 10


def centred(task: Task, model: np.ndarray, inliers_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Move towards least squares on the model's inliers, as far as loses none of them."""
    problem, inliers = task.problem, inliers_of(model)
    assert isinstance(problem, Descending)
    if np.count_nonzero(inliers) < task.fewest:
        return model
    way = task.refine(model, inliers.astype(float)) - model
    no_step = np.zeros(problem.linearised(model, problem.rows[:1])[1].shape[2])
    best, reached, stride = model, 0.0, 1.0
    for _ in range(_HALVINGS):
        # Between two fundamental matrices the rank is 3, until `moved` restores it.
        trial = problem.moved(model + (reached + stride) * way, no_step)
        if inliers_of(trial)[inliers].all():
            best, reached = trial, reached + stride
        if reached == 1:
            break
        stride /= 2
    return best
