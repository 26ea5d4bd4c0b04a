"""The scale of the noise before any loop is believed."""

import numpy as np

from robust_perception.graph.innovations import Innovations
from robust_perception.graph.noise import LOOPS, ODOMETRY, Noise

_SCALES = 10.0 ** np.arange(-4, 4.1, 0.5)
_LOOP_RATIOS = 10.0 ** np.arange(-2, 2.1, 1)
_MOST_TRIED = 400
_TRUE_SHARES = np.array([[0.02], [0.1], [0.5], [0.9]])
# What each factor of e between real and stated noise costs in log-likelihood.
_DOUBT = 1.0
# Loops that are noisier than this share of the scatter along every axis are the false ones.
_COARSEST = 0.15


def support(ratios: np.ndarray) -> float:
    """The log-likelihood of some of these loops being true, against none."""
    return float(np.logaddexp(np.log1p(-_TRUE_SHARES), np.log(_TRUE_SHARES) + ratios).sum(axis=1).max())


def guess_noise(noise: Noise, loops: Innovations) -> tuple[float, Noise]:
    """The noise that best tells some loops from chance, and its support. Their drift is the odometry's."""
    total = len(loops.values)
    loops = loops.take(np.arange(0, total, 1 + total // _MOST_TRIED))
    finest = np.median(1 / np.diagonal(loops.whitening, axis1=1, axis2=2) / noise.scatter, axis=0)[-1]
    lowest, highest = np.min(noise.least / noise.sigmas, axis=1), np.max(noise.most / noise.sigmas, axis=1)
    highest[LOOPS] = max(lowest[LOOPS], min(highest[LOOPS], _COARSEST / finest))
    trials = np.array([(ratio * scale, scale) for scale in _SCALES for ratio in _LOOP_RATIOS])
    best = -np.inf, noise
    for scales in np.unique(np.clip(trials, lowest, highest), axis=0):
        trial = noise.with_sigmas(noise.sigmas * scales[:, None])
        doubt = abs(np.log(scales[ODOMETRY])) + abs(np.log(scales[LOOPS] / scales[ODOMETRY]))
        scores = loops.scores(noise.scatter, scales[ODOMETRY], scales[LOOPS])
        if (score := support(trial.evidence(scores)) - _DOUBT * doubt) > best[0]:
            best = score, trial
    return best
