"""Deterministic refinement of a consensus."""

import numpy as np

from robust_perception.estimators.task import Consensus, Task


def ibco(task: Task, start: np.ndarray, noise_bound: float) -> Consensus:
    raise NotImplementedError
