"""`gtm` as a method of `fit`."""

from robust_perception.estimators.task import Task
from robust_perception.fitting.solution import Solution


def gtm(task: Task) -> Solution:
    raise NotImplementedError
