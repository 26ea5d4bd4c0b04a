"""Greedy trimming."""

from functools import partial

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.task import Consensus, Task
from robust_perception.estimators.trimming import likeliest_trim

_SHARE = 0.02


def greedy(task: Task, noise_bound: float, share: float = _SHARE) -> Consensus:
    """Greedy for maximum consensus: Antonante et al., Outlier-Robust Estimation, Section IV-A.

    Departures (docs/methods.md has the reasons): a step rejects up to this share of the kept
    measurements, not only the worst one; and a last step readmits what lies within the bound.
    """
    return likeliest_trim(task.with_bound(noise_bound), partial(_trim, share))


def _trim(share: float, task: Task, model: np.ndarray, threshold: float) -> list[Consensus]:
    residuals = task.residuals(model)
    kept = (task.weights > 0) & (residuals <= threshold) | task.known
    while not task.deadline.passed:
        beyond = np.flatnonzero(kept & ~task.known & (residuals > task.noise_range[1]))
        count = int(np.count_nonzero(kept))
        rejected = min(len(beyond), max(1, int(share * count)), count - task.fewest)
        if rejected <= 0:
            break
        kept[beyond[np.argpartition(residuals[beyond], -rejected)[-rejected:]]] = False
        model = task.solve(kept)
        residuals = task.residuals(model)
    return [settle(task, model)]
