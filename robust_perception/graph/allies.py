"""Rejected loops that vouch for each other.

True loops are rejected one by one when the drift is underrated, or when a false loop has bent the map.
Unlike false ones, they then all ask for the same correction.
"""

from collections.abc import Iterator

import numpy as np

from robust_perception.graph.edges import push
from robust_perception.graph.hearing import Hearing
from robust_perception.graph.innovations import Innovations
from robust_perception.graph.posterior import DRAWS, simulated_noise

_INFLATIONS = (3.0, 10.0)
_MOST_HEARD, _MOST_LEADERS = 150, 40
_LEAST_SUPPORT = 3.0


def alliances(hearing: Hearing) -> Iterator[np.ndarray]:
    """Groups of rejected loops that agree once the map is allowed more drift, the best supported first."""
    rejected = np.flatnonzero(~hearing.accepted[hearing.loops])
    found = [each for inflation in _INFLATIONS for each in _led_by_each(hearing, rejected, inflation)]
    tried = np.zeros(len(hearing.accepted), bool)
    for _, members in sorted(found, key=lambda each: -each[0]):
        if not tried[members[0]]:
            tried[members] = True
            yield members


def _led_by_each(
    hearing: Hearing, rejected: np.ndarray, inflation: float
) -> Iterator[tuple[float, np.ndarray]]:
    noise, runs = hearing.noise, hearing.network.runs
    alone = noise.odds(hearing.innovations.take(rejected).scores(noise.scatter, inflation))
    best = np.argsort(-alone, kind='stable')
    best = best[np.sort(np.unique(runs[hearing.loops[rejected[best]]], return_index=True)[1])][:_MOST_HEARD]
    best = best[np.isfinite(alone[best])]
    alone, loops = alone[best], hearing.loops[rejected[best]]
    edges = hearing.edges.take(loops)
    errors, jacobians = edges.linearised(hearing.poses)
    draws = inflation * push(edges.ends, jacobians, hearing.posterior.twists)[:, :, 1:]
    own_noise = simulated_noise(0, 1, errors.shape[1])[0]
    for leader in range(min(len(loops), _MOST_LEADERS)):
        # An ensemble Kalman update by the leader's measurement.
        led = draws[leader] + own_noise
        inverse = np.linalg.pinv(led)
        gains = draws @ inverse
        left = draws - gains @ led
        given = Innovations(
            errors - gains @ errors[leader], left @ left.transpose(0, 2, 1) / DRAWS, edges.whitening
        )
        odds = noise.odds(given.scores(noise.scatter))
        odds[leader] = 0.0
        allies = odds > 0
        if allies.any() and (support := alone[leader] + odds[allies].sum()) > _LEAST_SUPPORT:
            yield support, np.append(loops[leader], loops[allies])
