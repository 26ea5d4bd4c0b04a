"""`auto` for pose graphs: believe the surest loops first, then keep asking each if the others bear it out."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.network import Network
from robust_perception.graph.robust.consistent_sets import alliances
from robust_perception.graph.robust.first_guess import guess_noise
from robust_perception.graph.robust.hypothesis import Hearing
from robust_perception.graph.robust.joining import Joiner
from robust_perception.graph.robust.noise import SURE, Noise

_STRIKES = 2
# The log-odds that a loop needs to get in; it stays while they are above 0. Doubtful loops widen the fitted
# noise, which without a margin lets in the next most doubtful ones, round after round.
_MARGIN = 1.0
_MOST_ROUNDS = 100
_MOST_REFITS, _SETTLED_NOISE = 4, 0.2
_MOST_ALLIANCES, _MOST_IMPROVEMENTS = 3, 8
# Under a poor guess of the noise, a flood of random loops would fill the factorisation.
_MOST_ADDED = 1500


def auto(network: Network, noise: Noise, deadline: Deadline) -> Hearing:
    noise = guess_noise(network, noise)
    hearing = resumed(Hearing(network, network.odometry, network.dead_reckoning, noise), deadline)
    for _ in range(_MOST_IMPROVEMENTS):
        noise, score = hearing.noise, hearing.likelihood(hearing.noise)
        better = next((each for each in _rivals(hearing, deadline) if each.likelihood(noise) > score), None)
        if better is None:
            break
        hearing = better
    return hearing


def resumed(hearing: Hearing, deadline: Deadline) -> Hearing:
    """Settled, and with all parts joined that can be."""
    hearing, joiner = settle(hearing, deadline), Joiner()
    while not deadline.passed and (joined := joiner.joined(hearing)):
        hearing = settle(joined, deadline)
    return hearing


def settle(
    hearing: Hearing, deadline: Deadline, barred: np.ndarray | None = None, on_trial: np.ndarray | None = None
) -> Hearing:
    """Drop the worst of the contradicted loops, or else accept the best of the rest, until neither is left.

    The loops in `barred` stay out. It gives up once most of those `on_trial` are out.
    """
    strikes, refits = np.zeros(len(hearing.accepted), int), 0
    if barred is not None:
        strikes[barred] = _STRIKES
    for _ in range(_MOST_ROUNDS):
        objections, noise = hearing.objections, hearing.noise
        if objections.any():
            # A false loop makes its true neighbours look bad too, though less so.
            dropped = objections >= objections.max() / 4
            accepted, strikes = hearing.accepted & ~dropped, strikes + dropped
            if on_trial is not None and accepted[on_trial].mean() < 0.5:
                break
        else:
            added = _surest(
                np.where(hearing.accepted | (strikes >= _STRIKES), -np.inf, hearing.odds), hearing
            )
            accepted, noise = hearing.accepted | added, hearing.refitted_noise()
            refits = 0 if added.any() else refits + 1
            settled = refits > _MOST_REFITS or (refits and noise.distance(hearing.noise) < _SETTLED_NOISE)
            if settled or deadline.passed:
                break
        hearing = Hearing(hearing.network, accepted, hearing.poses, noise, hearing)
    return hearing


def _surest(odds: np.ndarray, hearing: Hearing) -> np.ndarray:
    most = _MOST_ADDED + 3 * np.count_nonzero(hearing.accepted[hearing.loops])
    least = min(SURE, odds.max(initial=0.0) - 2)
    return (odds > _MARGIN) & (odds >= max(least, np.sort(odds)[-most:][0]))


def _rivals(hearing: Hearing, deadline: Deadline) -> Iterator[Hearing]:
    """Other settled hypotheses: without the loops that bend the map most, or with some that agree."""
    allied = [] if deadline.passed else list(islice(alliances(hearing), _MOST_ALLIANCES))
    if len(strained := hearing.strained()) and not deadline.passed:
        trial = settle(hearing.with_verdict(strained, False), deadline, barred=strained)
        if np.any(trial.accepted & ~hearing.accepted):
            trial = settle(trial, deadline)
            if np.any(hearing.accepted[strained] & ~trial.accepted[strained]):
                yield trial
    for members in allied:
        if deadline.passed:
            break
        trial = hearing.with_verdict(members, True)
        trial = Hearing(hearing.network, trial.accepted, trial.poses, trial.refitted_noise(), trial)
        trial = settle(trial, deadline, on_trial=members)
        if not trial.objections.any():
            yield trial
