"""`auto` for pose graphs: believe the surest loops first, and keep asking each whether the others bear it out."""

from itertools import islice

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.allies import alliances
from robust_perception.graph.first_guess import guess_noise
from robust_perception.graph.hearing import Hearing
from robust_perception.graph.network import Network
from robust_perception.graph.noise import SURE, Noise

_STRIKES = 2
_MOST_ROUNDS = 100
_MOST_REFITS, _SETTLED_NOISE = 4, 0.2
_MOST_FAILED_TRIALS = 3
trace = None


def auto(network: Network, noise: Noise, deadline: Deadline) -> Hearing:
    hearing = Hearing(network, network.odometry, network.dead_reckoning, noise)
    if len(hearing.loops):
        noise = guess_noise(noise, hearing.innovations)[1]
        hearing = Hearing(network, hearing.accepted, hearing.poses, noise, hearing)
    hearing = settle(hearing, deadline)
    for _ in range(8):
        if not (better := _improved(hearing, deadline)):
            break
        hearing = better
    return hearing


def resumed(hearing: Hearing, deadline: Deadline) -> Hearing:
    return settle(hearing, deadline)


def settle(hearing: Hearing, deadline: Deadline) -> Hearing:
    """Drop the worst of the contradicted loops, or else accept the best of the others, until neither is left."""
    strikes, refits = np.zeros(len(hearing.accepted), int), 0
    for _ in range(_MOST_ROUNDS):
        objections, noise = hearing.objections(), hearing.noise
        if trace:
            trace(hearing)
        if objections.any():
            # A false loop makes its true neighbours look bad too, though less so.
            dropped = objections >= objections.max() / 4
            accepted, strikes = hearing.accepted & ~dropped, strikes + dropped
        else:
            odds = np.where(hearing.accepted | (strikes >= _STRIKES), -np.inf, hearing.odds)
            added = (odds > 0) & (odds >= min(SURE, odds.max(initial=0.0) - 2))
            accepted, noise = hearing.accepted | added, hearing.refitted_noise()
            refits = 0 if added.any() else refits + 1
            change = np.log([*(noise.sigmas / hearing.noise.sigmas), noise.scatter / hearing.noise.scatter])
            if deadline.passed or refits > _MOST_REFITS or (refits and np.abs(change).max() < _SETTLED_NOISE):
                break
        hearing = Hearing(hearing.network, accepted, hearing.poses, noise, hearing)
    return hearing


def _improved(hearing: Hearing, deadline: Deadline) -> Hearing | None:
    for members in islice(alliances(hearing), _MOST_FAILED_TRIALS):
        if deadline.passed:
            break
        accepted = hearing.accepted.copy()
        accepted[members] = True
        trial = Hearing(hearing.network, accepted, hearing.poses, hearing.noise, hearing)
        if trace:
            print('trial', members)
        trial = Hearing(hearing.network, accepted, trial.poses, trial.refitted_noise(), trial)
        trial = settle(trial, deadline)
        gain = trial.likelihood(hearing.noise) - hearing.likelihood(hearing.noise)
        if trace:
            print('gain', gain)
        if gain > 0 and trial.accepted[members].any():
            return trial
    return None
