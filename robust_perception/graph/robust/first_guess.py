"""The scale of the noise before any loop is believed."""

from collections.abc import Sequence

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network
from robust_perception.graph.posterior import predicted
from robust_perception.graph.posterior_samples import pose_samples
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.noise import LOOPS, ODOMETRY, Noise

_SCALES = 10.0 ** np.arange(-4, 4.1, 0.5)
_LOOP_RATIOS = 10.0 ** np.arange(-2, 2.1, 1)
_TRIALS = np.array([(ratio * scale, scale) for scale in _SCALES for ratio in _LOOP_RATIOS])
_MOST_TRIED = 400
_TRUE_SHARES = 0.02, 0.1, 0.5, 0.9
# Log-odds beyond which the other case adds nothing to a sum.
_CERTAIN = 30.0
# What each factor of e between real and stated noise costs in log-likelihood.
_DOUBT = 1.0
# Loops that are noisier than this share of the scatter along every axis are the false ones.
_COARSEST = 0.15


def guess_noise(network: Network, noise: Noise) -> Noise:
    """From some of the loops, against the odometry alone."""
    first, second = network.chains[network.edges.ends.T]
    loops, steps = np.flatnonzero(~network.odometry & (first == second)), np.flatnonzero(network.odometry)
    if not len(loops):
        return noise
    loops = loops[:: 1 + len(loops) // _MOST_TRIED]
    tried, odometry = (
        network.edges.take(rows, 1 / noise.sigmas_of(network.odometry[rows])) for rows in (loops, steps)
    )
    system = LeastSquares(network.count, odometry).linearised(odometry, network.dead_reckoning)
    samples = pose_samples(network.count, odometry.ends, steps, system, np.ones(odometry.whitening.shape[:2]))
    innovations = predicted(tried, network.dead_reckoning, samples)
    noise = noise.with_odds_fitted(innovations.scores(noise.scatter), network.in_cluster[loops])
    return likeliest_noise(noise, [innovations])[0]


def likeliest_noise(noise: Noise, views: Sequence[Innovations]) -> tuple[Noise, tuple[float, float]]:
    """The noise that best tells some loops from chance in any view, and its odometry and loop scales."""
    stride = 1 + len(views[0].values) * len(views) // _MOST_TRIED // (2 if len(views) > 1 else 1)
    views = [each.take(np.arange(0, len(each.values), stride)) for each in views]
    loops = Innovations(*map(np.concatenate, zip(*views, strict=True)))
    turn_sigma = np.median(1 / loops.whitening[:, -1, -1]) / noise.scatter[-1]
    lowest, highest = np.min(noise.least / noise.sigmas, axis=1), np.max(noise.most / noise.sigmas, axis=1)
    highest[LOOPS] = max(lowest[LOOPS], min(highest[LOOPS], _COARSEST / turn_sigma))
    trials = np.unique(np.clip(_TRIALS, lowest, highest), axis=0)
    support = _support(noise.least_evidence(loops, trials).reshape(len(trials), len(views), -1))
    doubt = np.abs(np.log([trials[:, ODOMETRY], trials[:, LOOPS] / trials[:, ODOMETRY]])).sum(axis=0)
    best = trials[np.argmax(support - _DOUBT * doubt)]
    return noise.with_sigmas(noise.sigmas * best[:, None]), (best[ODOMETRY], best[LOOPS])


@kernel
def _support(ratios: np.ndarray) -> np.ndarray:
    """For each trial, the log-likelihood of some loops being true, against none, in the best view."""
    best, odds = np.full(len(ratios), -np.inf), np.empty(ratios.shape[2])
    for trial in range(len(ratios)):
        for view in range(ratios.shape[1]):
            excess = 0.0
            for loop in range(len(odds)):
                ratio = ratios[trial, view, loop]
                odds[loop] = np.exp(min(ratio, _CERTAIN)) if ratio > -_CERTAIN else 0.0
                excess += max(ratio - _CERTAIN, 0.0)
            for share in _TRUE_SHARES:
                total, product = excess, 1.0
                for loop in range(len(odds)):
                    product *= 1 - share + share * odds[loop]
                    if not 1e-200 < product < 1e200:  # One logarithm serves many loops.
                        total, product = total + np.log(product), 1.0
                best[trial] = max(best[trial], total + np.log(product))
    return best
