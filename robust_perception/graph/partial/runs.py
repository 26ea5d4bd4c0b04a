"""Which runs of position fixes are true, and whether that stands out from what contradicts it.

One Viterbi search cuts the fixes into runs whose offset is steady, scatters or drifts, and single strays.
A second chooses the true runs, which share one place on the earth. That choice needs a margin over having
no true run, and over the best choice among the runs that contradict it.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.graph.partial.run_filter import (
    BEGINS,
    CHOICES,
    DRIFTING,
    GATE,
    GOES_ON,
    JUMPS,
    LAG,
    MEMORY,
    NEAR,
    POWER,
    SCALE,
    SHIFT,
    SHIFTED,
    SLIPS,
    STRAYS,
    TRUE,
    TURN,
    WANDER,
    WHITE,
    Fixes,
    follow,
    search,
)
from robust_perception.graph.partial.run_noise import NoiseLimits, fitted_noise, period_of, plain
from robust_perception.graph.robust.noise import DECISIVE, MARGIN

PRESUMPTION = 9.0
"""The log-odds that a receiver is right, if it agrees with the odometry all the way. A steady offset would
look the same, so nothing else speaks for a single run. A share of the way has that share of the odds."""
WRONG_SECONDS = 120.0
"""A wrong run on the move seldom lasts longer, so each such time makes a run e times as likely to be true."""
# A rival with this share of the best's support contests it.
_CONTESTED = _MAJORITY = 2 / 3
# Over a second, errors of so many metres, sideways and upwards, say nothing of whether a fix is wrong.
_UNHEEDED = np.array([0.5, 1.0])
# However smooth the fixes are, their step over a second is no more exact than this share of the wander.
_BLUR = 0.3
_MOST_ROUNDS = 4
# A labelling stands once no more than this share of it changes.
_SETTLED = 0.01
# How often each event is taken to have been seen before the first fix.
_EVENTS_SEEN = np.array([1, 50, 1, 10])
# Slips are rare, however many would fit.
_SLIP_COST = 12.0
# The choices at the first fix and at the others: with no true fix, also with no slip, and with no wrong fix.
_WRONG = np.array([[0, 1, 1, 1, 0, 0, 0, 0], [0, 1, 1, 1, 1, 1, 1, 1]])
_NO_SLIP = _WRONG * (np.arange(CHOICES) != DRIFTING + SLIPS)
_TRUE = np.array([[1, 0, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 0, 1]])
_ASTRAY = Refusal('no_consensus', 'the fixes do not follow the path')
_SCORE = attrgetter('score')


class Labelling(NamedTuple):
    choices: np.ndarray
    modes: np.ndarray
    events: np.ndarray
    noise: np.ndarray
    score: float


class Receiver(NamedTuple):
    """What the true fixes say, in their order."""

    noise: np.ndarray
    """As the filter takes it."""
    places: np.ndarray
    """(n, 3): where the filter has the antenna."""
    turns: np.ndarray
    turn_sigmas: np.ndarray
    """From the map into the world there, as a complex number, and its deviation."""
    white: np.ndarray
    excess: np.ndarray
    wander: np.ndarray
    """(n, 2): each fix's two deviations, and between them the variance that is added if it sticks out."""
    calm: np.ndarray
    """(n, 2): both deviations together, as they are outside rough spells. Those must not widen a gate."""
    memory: np.ndarray
    """(n, 2): the share of the wander that is left from the fix before."""
    slips: np.ndarray
    """The fixes at about which the odometry has slipped."""


def judge_runs(fixes: Fixes, stated: np.ndarray, deadline: Deadline) -> np.ndarray | Refusal:
    """Which are true. `stated` has the fixes' usual deviations, sideways and upwards."""
    fixes = fixes._replace(roughness=fixes.roughness + _UNHEEDED**2 / min(period_of(fixes.clock), 1.0))
    limits = NoiseLimits.of(fixes, stated)
    none, best = _labellings(fixes, limits, deadline, _WRONG)
    # Wrong runs would agree with any path, so only a clear majority can show that the odometry is poor.
    fair = limits.with_fair_odometry()
    if np.mean(best.modes == TRUE) < _MAJORITY and (np.any(best.noise > fair.high) or SLIPS in best.events):
        none, best = _labellings(fixes, fair, deadline, _NO_SLIP)
    if not np.any(best.modes == TRUE) or limits.is_reached(best.noise):
        return _ASTRAY
    support = _support(fixes, none, best, limits)
    # What only just missed the best's runs is no rival to them.
    found, is_true = _described(fixes, best), best.modes == TRUE
    misses = np.abs(fixes.measured - np.column_stack([found.places[:, :2] @ (1, 1j), found.places[:, 2]]))
    others = (
        (none.events == BEGINS)
        & ~is_true
        & (misses[:, 0] > max(NEAR, GATE * np.median(np.hypot(found.white, found.wander)[:, 0])))
    )
    rival = _chosen(fixes, none, others, none.noise, limits) if others.any() else none
    against = max(_support(fixes, none, rival, limits), 0.0)
    # Among many wrong runs a few agree more often than the score allows.
    if support - against < DECISIVE + MARGIN * (1 - is_true.mean()) or against > _CONTESTED * support:
        reason = 'the fixes come in runs that contradict each other, and too few of those agree'
        return Refusal('ambiguous', reason)
    return is_true & ((best.events != STRAYS) | ~(misses > (NEAR, 2 * NEAR)).any(axis=1))


def follow_true(fixes: Fixes, stated: np.ndarray, deadline: Deadline) -> Receiver | Refusal:
    """Of fixes that are all true. So the wrong ones have no say in the result, not even through the noise."""
    limits = NoiseLimits.of(fixes, stated)
    best = _cut(fixes, limits, deadline, _TRUE)
    found = _described(fixes, best)
    blur = (_BLUR * found.wander) ** 2 / min(period_of(fixes.clock), 1.0)
    # A receiver's filter shortens the steps, so the scale is judged under the blur.
    blurred = _described(fixes._replace(roughness=fixes.roughness + blur), best)
    surest = np.argmin(blurred.turn_sigmas)
    is_shrunk = abs(abs(blurred.turns[surest]) - 1) > np.hypot(SCALE, 3 * blurred.turn_sigmas[surest])
    # Very smooth fixes show the wander's step and not its size, so that may well be at its limit.
    if is_shrunk or limits.is_reached(best.noise, (WHITE, SHIFT, TURN)):
        return _ASTRAY
    return found._replace(white=np.sqrt(found.white**2 + blur))


def _labellings(
    fixes: Fixes, limits: NoiseLimits, deadline: Deadline, allowed: np.ndarray
) -> tuple[Labelling, Labelling]:
    """The likeliest with no true run, and with any.

    The second keeps the first one's cuts, so a stretch that no mode describes well weighs the same in both.
    """
    none = _cut(fixes, limits, deadline, allowed)
    starts = none.events == BEGINS
    none = max(none, _chosen(fixes, none, np.zeros_like(starts), none.noise, limits), key=_SCORE)
    best = _chosen(fixes, none, starts, none.noise, limits)
    if starts.sum() > 1 and not deadline.passed:  # Runs that agree say more of the drift than each does.
        noise = fitted_noise(fixes, best.modes, best.events, none.noise, limits)
        best = max(best, _chosen(fixes, none, starts, noise, limits), key=_SCORE)
    return none, best


def _cut(fixes: Fixes, limits: NoiseLimits, deadline: Deadline, allowed: np.ndarray) -> Labelling:
    """The runs and the noise in turn."""
    found: list[Labelling] = []
    noise, choices = limits.start, np.zeros(0, int)
    for _ in range(_MOST_ROUNDS):
        events, modes = _counts(choices)
        events, modes = events + _EVENTS_SEEN, (modes + 1) * allowed[0, : DRIFTING + 1]
        shares = np.append(events[BEGINS] * modes / modes.sum(), events[BEGINS + 1 :]) / events.sum()
        with np.errstate(divide='ignore'):
            priors = -np.log(np.append(shares, np.exp(-_SLIP_COST)) * allowed)[
                np.minimum(np.arange(len(fixes.clock)), 1)
            ]
        last, choices = choices, search(fixes, plain(noise), priors)
        noise = fitted_noise(fixes, *_unpacked(choices), noise, limits)
        found.append(_scored(fixes, choices, noise, limits))
        if deadline.passed or (len(last) and np.mean(found[-2].modes != found[-1].modes) <= _SETTLED):
            break
    return max(found, key=_SCORE)


def _chosen(
    fixes: Fixes, none: Labelling, allowed: np.ndarray, noise: np.ndarray, limits: NoiseLimits
) -> Labelling:
    """The likeliest true ones among the runs that begin where it is `allowed`."""
    priors = np.where(none.choices[:, None] == np.arange(CHOICES), 0.0, np.inf)
    priors[allowed, TRUE] = priors[none.events == BEGINS, SHIFTED] = 0.0
    return _scored(fixes, search(fixes, plain(noise), priors), noise, limits)


def _support(fixes: Fixes, none: Labelling, labelling: Labelling, limits: NoiseLimits) -> float:
    """Its log-odds over having no true run. Two halves of one run must not pass for two runs that agree."""
    is_start = labelling.choices == TRUE
    shifted = np.where(is_start, SHIFTED, labelling.choices)
    joined = np.where(is_start & np.append(False, labelling.modes[:-1] == TRUE), DRIFTING + GOES_ON, shifted)
    scores = (_scored(fixes, each, labelling.noise, limits).score for each in (none.choices, shifted, joined))
    return labelling.score - max(none.score, *scores)


def _unpacked(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each fix's mode and event."""
    begins = choices <= DRIFTING
    return choices[begins][np.cumsum(begins) - 1], np.maximum(choices - DRIFTING, BEGINS)


def _counts(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each event but the slips, and of the runs in each mode."""
    counts = np.bincount(choices, minlength=CHOICES)
    return np.append(counts[: DRIFTING + 1].sum(), counts[DRIFTING + 1 : -1]), counts[: DRIFTING + 1]


def _scored(fixes: Fixes, choices: np.ndarray, noise: np.ndarray, limits: NoiseLimits) -> Labelling:
    """By its log-probability. The shares of the events and of the modes are unknown, and integrated out."""
    labelling = Labelling(choices, *_unpacked(choices), noise, 0.0)
    score = fixes.bonus[labelling.modes == TRUE].sum() - _SLIP_COST * np.sum(labelling.events == SLIPS)
    score += sum(gammaln(each + 1).sum() - gammaln(each.sum() + len(each)) for each in _counts(choices))
    for channel, own in enumerate(noise):
        score -= follow(fixes, channel, plain(own), labelling.modes, labelling.events)[0]
        score -= limits.penalty(own, channel)
    return labelling._replace(score=float(score))


def _described(fixes: Fixes, best: Labelling) -> Receiver:
    noise = plain(best.noise)
    traces = np.array([follow(fixes, each, noise[each], best.modes, best.events)[1] for each in range(2)])
    (places, turns, variances, _), heights = traces[0].T, traces[1, :, 0].real
    stated = np.exp(noise[:, POWER] * fixes.stated)
    memory = np.exp(
        -np.diff(fixes.clock, prepend=fixes.clock[0])[:, None] / (noise[:, MEMORY] + noise[:, LAG])
    )
    is_new, excess = np.isin(best.events, (BEGINS, JUMPS))[:, None], traces[:, :, 3].real.T
    white = noise[:, WHITE] * stated
    wander = np.sqrt((noise[:, WANDER] * stated) ** 2 + fixes.bias + _after_jumps(is_new[:, 0], excess))
    return Receiver(
        noise,
        np.column_stack([places.real, places.imag, heights]),
        turns,
        np.sqrt(variances.real),
        np.sqrt(white**2 + fixes.roughness),
        excess * ~is_new,
        wander,
        np.hypot(white, wander),
        memory * ~is_new,
        np.flatnonzero(best.events == SLIPS),
    )


def _after_jumps(is_new: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Variances for the wander. On one side of a jump the fixes are off, likelier on the shorter one."""
    starts, stretches = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    lengths, added = np.bincount(stretches)[:, None], np.zeros((len(starts), 2))
    shares = lengths[:-1] / (lengths[:-1] + lengths[1:])
    added[1:] += excess[starts[1:]] * shares**2
    added[:-1] += excess[starts[1:]] * (1 - shares) ** 2
    return added[stretches]
