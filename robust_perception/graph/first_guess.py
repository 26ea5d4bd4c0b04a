"""The scale of the noise before any loop is believed."""

from collections.abc import Sequence

import numpy as np

from robust_perception.graph.hearing import Hearing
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


def guess_noise(hearing: Hearing) -> Noise:
    """From a hearing of the odometry alone."""
    return likeliest_noise(hearing.noise, [hearing.innovations])[0] if len(hearing.loops) else hearing.noise


def likeliest_noise(noise: Noise, views: Sequence[Innovations]) -> tuple[Noise, tuple[float, float]]:
    """The noise that best tells some loops from chance in any view, and its odometry and loop scales."""
    stride = 1 + len(views[0].values) * len(views) // _MOST_TRIED // (2 if len(views) > 1 else 1)
    views = [each.take(np.arange(0, len(each.values), stride)) for each in views]
    loops = Innovations(*map(np.concatenate, zip(*views, strict=True)))
    turn_sigma = np.median(1 / loops.whitening[:, -1, -1]) / noise.scatter[-1]
    lowest, highest = np.min(noise.least / noise.sigmas, axis=1), np.max(noise.most / noise.sigmas, axis=1)
    highest[LOOPS] = max(lowest[LOOPS], min(highest[LOOPS], _COARSEST / turn_sigma))
    trials = np.array([(ratio * scale, scale) for scale in _SCALES for ratio in _LOOP_RATIOS])

    def score(scales: np.ndarray) -> float:
        trial = noise.with_sigmas(noise.sigmas * scales[:, None])
        ratios = trial.least_evidence(loops.scores(noise.scatter, scales[ODOMETRY], scales[LOOPS]))
        doubt = abs(np.log(scales[ODOMETRY])) + abs(np.log(scales[LOOPS] / scales[ODOMETRY]))
        return _support(ratios.reshape(len(views), 1, -1)) - _DOUBT * doubt

    best = max(np.unique(np.clip(trials, lowest, highest), axis=0), key=score)
    return noise.with_sigmas(noise.sigmas * best[:, None]), (best[ODOMETRY], best[LOOPS])


def _support(ratios: np.ndarray) -> float:
    """The log-likelihood of some of these loops being true, against none."""
    return float(np.logaddexp(np.log1p(-_TRUE_SHARES), np.log(_TRUE_SHARES) + ratios).sum(axis=-1).max())
