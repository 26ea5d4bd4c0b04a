"""The scale of the noise before any loop is believed."""

from collections.abc import Sequence

import numpy as np

from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network
from robust_perception.graph.posterior import predicted
from robust_perception.graph.posterior_samples import pose_samples
from robust_perception.graph.robust.chance import chance_of
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.mixture import fitted_shares
from robust_perception.graph.robust.noise import LOOPS, ODOMETRY, Noise

_SCALES = 10.0 ** np.arange(-4, 4.1, 0.5)
_LOOP_RATIOS = 10.0 ** np.arange(-2, 2.1, 1)
_TRIALS = np.array([(ratio * scale, scale) for scale in _SCALES for ratio in _LOOP_RATIOS])
_MOST_TRIED = 400


def guess_noise(network: Network, noise: Noise) -> Noise:
    """From some of the loops, against the odometry alone."""
    first, second = network.chains[network.edges.ends.T]
    loops, steps = np.flatnonzero(~network.odometry & (first == second)), np.flatnonzero(network.odometry)
    if not len(loops):
        return noise
    kinds = loops[network.in_cluster[loops]], loops[~network.in_cluster[loops]]
    loops = np.concatenate([spaced(each, _MOST_TRIED // 2) for each in kinds])
    tried, odometry = (
        network.edges.take(rows, 1 / noise.sigmas_of(network.odometry[rows])) for rows in (loops, steps)
    )
    system = LeastSquares(network.count, odometry).linearised(odometry, network.dead_reckoning)
    samples = pose_samples(network.count, odometry.ends, steps, system, np.ones(odometry.whitening.shape[:2]))
    innovations = predicted(tried, network.dead_reckoning, samples)
    chance = float(chance_of(network.decoys.variances(network.dead_reckoning, noise.least[LOOPS])))
    return likeliest_noise(noise, [innovations], network.in_cluster[loops], chance)[0]


def likeliest_noise(
    noise: Noise, views: Sequence[Innovations], in_cluster: np.ndarray, chance: float
) -> tuple[Noise, tuple[float, float]]:
    """The noise under which the loops are likeliest in any view, and its odometry and loop scales."""
    rows = spaced(np.arange(len(in_cluster)), _MOST_TRIED * min(2, len(views)) // len(views))
    loops = Innovations(*map(np.concatenate, zip(*(each.take(rows) for each in views), strict=True)))
    lowest, highest = np.min(noise.least / noise.sigmas, axis=1), np.min(noise.most / noise.sigmas, axis=1)
    trials = np.array(sorted(set(map(tuple, np.clip(_TRIALS, lowest, np.maximum(highest, 1.0)).tolist()))))
    worst = np.clip(trials[:, [LOOPS]] * noise.sigmas[LOOPS], noise.least[LOOPS], noise.most[LOOPS])
    densities = noise.densities(loops.scores_under(noise.scatter, trials), worst.max(axis=1)[:, None])
    true, near = (each.reshape(-1, len(rows)) - chance for each in densities[:2])
    support = fitted_shares(true, near, in_cluster[rows])[1].reshape(len(trials), -1).max(axis=1)
    doubt = np.abs(np.log([trials[:, ODOMETRY], trials[:, LOOPS] / trials[:, ODOMETRY]])).sum(axis=0)
    best = trials[np.argmax(support - doubt)]
    return noise.with_room_for(noise.sigmas * best[:, None]), (best[ODOMETRY], best[LOOPS])


def spaced(values: np.ndarray, most: int) -> np.ndarray:
    return values[:: -(-len(values) // most) or 1]
