"""`tree_search` as a method of `fit`."""

import numpy as np

from robust_perception.estimators.task import Task
from robust_perception.fitting.solution import Solution


def tree_search(task: Task, initial: np.ndarray | None, tree: str) -> Solution:
    raise NotImplementedError
