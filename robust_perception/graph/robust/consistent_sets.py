"""Consistent sets: rejected loops that agree with each other.

True loops are rejected one by one when the drift is underrated, or when a false loop has bent the map.
Unlike false ones, they then all ask for the same correction.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numba import int64

from robust_perception.compiled import kernel
from robust_perception.graph.factors import push
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.symmetric import invert_root
from robust_perception.graph.posterior_samples import SAMPLES, sum_over_samples, write_noise
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.loop_clusters import middles
from robust_perception.graph.robust.mixture import prior_shares

_INFLATIONS = (1.0, 4.0)
_MOST_LOOPS, _MOST_LEADERS = 150, 40


def consistent_sets(hypothesis: Hypothesis) -> Iterator[np.ndarray]:
    """Masks of rejected loops that agree, perhaps once more drift is allowed, the best supported first."""
    segments, loops = hypothesis.network.segments, hypothesis.loops
    rejected = np.flatnonzero(~hypothesis.network.in_segment_of(hypothesis.accepted)[loops])
    if not len(rejected):
        return
    hypothesis = hypothesis.opened()
    witnesses = middles(segments[loops], rejected)
    found = [each for inflation in _INFLATIONS for each in _led_by_each(hypothesis, witnesses, inflation)]
    hypothesis.close()
    tried = np.zeros(len(segments), bool)
    for _, members in sorted(found, key=lambda each: -each[0]):
        if not tried[members[0]]:
            tried[members] = True
            yield hypothesis.network.in_segment_of(members)


def _led_by_each(
    hypothesis: Hypothesis, witnesses: np.ndarray, inflation: float
) -> Iterator[tuple[float, np.ndarray]]:
    # The fitted shares know nothing of true loops that the map cannot yet tell from false ones.
    noise, clusters = hypothesis.noise, hypothesis.network.clusters
    noise = replace(noise, shares=prior_shares())
    priors = np.log(np.bincount(clusters)[clusters[hypothesis.loops[witnesses]]] / np.sqrt(len(witnesses)))
    alone = noise.odds(hypothesis.innovations.take(witnesses).scores(noise.scatter, inflation)) + priors
    best = np.argsort(-alone, kind='stable')[:_MOST_LOOPS]
    best = best[np.isfinite(alone[best])]
    alone, loops = alone[best], hypothesis.loops[witnesses[best]]
    edges = hypothesis.edges(loops)
    errors, jacobians = edges.linearised(hypothesis.poses)
    samples = inflation * push(edges.ends, jacobians, hypothesis.posterior.samples)
    leaders = min(len(loops), _MOST_LEADERS)
    values, drift = _given_each(errors.reshape(*errors.shape, 1), samples, leaders)
    odds = noise.odds(Innovations(values[:, :, 0], drift, edges.whitening).scores(noise.scatter))
    odds = np.maximum(odds.reshape(leaders, len(loops)) + priors[best], 0.0)
    np.fill_diagonal(odds, 0.0)
    support = alone[:leaders] + odds.sum(axis=1) - np.log(inflation)
    # Until a loop is accepted, nothing says how large the drift is, so even a poor set is worth a try.
    for leader in np.flatnonzero((support > 0) | ~hypothesis.accepted[hypothesis.loops].any()):
        yield support[leader], np.append(loops[leader], loops[odds[leader] > 0])


@kernel
def _given_each(errors: np.ndarray, samples: np.ndarray, leaders: int) -> tuple[np.ndarray, np.ndarray]:
    """All loops' errors and drift after an ensemble Kalman update by each of the first, one after another."""
    count, size = errors.shape[:2]
    values, drift = np.empty((leaders * count, size, 1)), np.empty((leaders * count, size, size))
    prior, small, diagonal = np.empty((count, size, size)), np.empty((1, size, size)), np.empty((1, size))
    led, error = np.empty((1, size, SAMPLES)), np.empty((1, size, 1))
    for loop in range(count):
        sum_over_samples(prior, loop, samples, loop, samples, loop)
    for leader in range(leaders):
        write_noise(int64(-1), led, 0)
        for a in range(size):
            for sample in range(SAMPLES):
                led[0, a, sample] += samples[leader, a, sample]
        sum_over_samples(small, 0, led, 0, led, 0)
        for a in range(size):
            diagonal[0, a] = small[0, a, a]
        invert_root(small, int64(0), diagonal, int64(0))
        blocks.multiply(led, 0, small, 0, led, 0)
        blocks.multiply(error, 0, small, 0, errors, leader)
        for loop in range(count):
            row = leader * count + loop
            sum_over_samples(small, 0, led, 0, samples, loop)
            blocks.multiply_transposed(values, row, small, 0, error, 0)
            blocks.multiply_transposed(drift, row, small, 0, small, 0)
            for a in range(size):
                values[row, a, 0] = errors[loop, a, 0] - values[row, a, 0]
                for b in range(size):
                    drift[row, a, b] = (prior[loop, a, b] - drift[row, a, b]) * (1 / SAMPLES)
    return values, drift
