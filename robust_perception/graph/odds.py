"""The odds that a loop closure is true, given its innovation and how its like have fared."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from robust_perception.graph.innovations import Scores

# Student's t, because real drift holds biases that no covariance states.
_TAIL = 4.0
_EM_STEPS = 8
# An accepted loop's own error stays within this many of its real standard deviations.
LARGEST_RESIDUAL = 10.0


def evidence(scores: Scores, size: int) -> np.ndarray:
    """The logarithm of a true loop's density over a false one's."""
    ratio = scores.sharpness - (_TAIL + size) / 2 * np.log1p(scores.misfit / _TAIL)
    return np.where(scores.residual <= LARGEST_RESIDUAL, ratio, -np.inf)


class Priors(NamedTuple):
    """The logarithm of true loops over false near misses, among lone loops and among members of runs."""

    alone: float = 0.0
    in_run: float = 0.0

    def of(self, in_run: np.ndarray) -> np.ndarray:
        return np.where(in_run, self.in_run, self.alone)

    @classmethod
    def fitted(cls, ratios: np.ndarray, nearness: np.ndarray, in_run: np.ndarray) -> 'Priors':
        return cls(*(_log_odds(ratios[kind], nearness[kind]) for kind in (~in_run, in_run)))


def _log_odds(ratios: np.ndarray, nearness: np.ndarray) -> float:
    """Expectation-maximisation. A false loop that is far off says nothing of those that come close."""
    prior = 0.0
    for _ in range(_EM_STEPS):
        true = expit(ratios + prior)
        prior = np.log((1 + true.sum()) / (1 + np.sum((1 - true) * nearness)))
    return float(prior)


def support(ratios: np.ndarray) -> float:
    """The log-likelihood of some of these loops being true, against none."""
    shares = np.array([0.02, 0.1, 0.5, 0.9])[:, None]
    return float(np.logaddexp(np.log1p(-shares), np.log(shares) + ratios).sum(axis=1).max())
