"""GNC without a threshold."""

import numpy as np

from robust_perception.estimators.gnc import gnc_tls
from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import likeliest
from robust_perception.estimators.task import Consensus, Task


def gnc_mint(task: Task) -> Consensus:
    """GNC-MinT: Antonante et al., Outlier-Robust Estimation, Algorithm 4.

    Departures (docs/methods.md has the reasons): the bound halves through the whole range instead
    of stopping at two worse scores; rounds are scored by the likelihood of inliers plus outliers,
    not by a chi-square fit of the inliers; and each round ends by estimating the noise. A problem
    that has a model without any measurement, as odometry gives, gets one more round from there.
    """
    low, bound = task.noise_range
    rounds = []
    while True:
        found = gnc_tls(task, bound)
        rounds.append(settle(task, found.model))
        starved = np.count_nonzero(found.inliers & ~task.known) < task.fewest
        if bound <= low or starved or task.deadline.passed:
            break
        # Any bound above the largest inlier residual would repeat this round.
        residuals = task.residuals(found.model)
        bound = max(low, min(bound / 2, residuals.max(initial=0.0, where=residuals <= bound)))

    if task.problem.parameter_count == 0:
        prior = task.solve(np.zeros(task.problem.size))
        rounds.append(settle(task, gnc_tls(task, task.noise_range[1], prior).model))
    return likeliest(task, rounds)
