"""The local search: believe the surest loops first, then keep asking each if the others bear it out."""

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.joining import with_parts_joined
from robust_perception.graph.robust.noise import DECISIVE, MARGIN

# A loop that was dropped so many times stays out.
_MOST_REJECTIONS = 2
_MOST_ROUNDS = 100
_MOST_REFITS, _SETTLED_NOISE = 4, 0.2
# Under a poor guess of the noise, a flood of random loops would fill the factorisation.
_MOST_ADDED = 1500
# Random loops form no clusters, so a large graph may begin with this share of as many as do.
_FIRST_SHARE = 1 / 16
# A large graph always has a few contradicted loops. Up to this share, they get no rounds of their own.
_STRAY = 1e-3


def resumed(hypothesis: Hypothesis, deadline: Deadline) -> Hypothesis:
    """Settled, and with all parts joined that can be."""
    tried: set[bytes] = set()
    hypothesis = settle(hypothesis, deadline)
    while not deadline.passed and (joined := with_parts_joined(hypothesis, tried)):
        hypothesis = settle(joined, deadline)
    return hypothesis


def settle(
    hypothesis: Hypothesis,
    deadline: Deadline,
    barred: np.ndarray | None = None,
    tentative: np.ndarray | None = None,
) -> Hypothesis:
    """Drop the worst of the contradicted loops, or else accept the best of the rest, until neither is left.

    The loops in `barred` stay out. It gives up once the `tentative` ones are out.
    """
    rejection_counts, refits, dropping = np.zeros(len(hypothesis.accepted), int), 0, False
    if barred is not None:
        rejection_counts[barred] = _MOST_REJECTIONS
    for _ in range(_MOST_ROUNDS):
        if hypothesis.outlier_scores.any():
            # A false loop makes its true neighbours look bad too, though less so.
            worst = hypothesis.outlier_scores >= hypothesis.outlier_scores.max() / 4
            accepted, rejection_counts = hypothesis.accepted & ~worst, rejection_counts + worst
            if _are_strays(hypothesis) and not deadline.passed:
                accepted = _grown_without_outliers(hypothesis, rejection_counts >= _MOST_REJECTIONS)
            if tentative is not None and not accepted[tentative].any():
                break
            # The grossest must not widen the noise. But were it never refitted, too small a guess would
            # shave off the true loops' tail, round after round.
            noise, dropping = hypothesis.refitted_noise() if dropping else hypothesis.noise, True
        else:
            dropping = False
            added = _surest(hypothesis, rejection_counts >= _MOST_REJECTIONS)
            accepted, noise = hypothesis.accepted | added, hypothesis.refitted_noise()
            refits = 0 if added.any() else refits + 1
            settled = refits > _MOST_REFITS or (refits and noise.distance(hypothesis.noise) < _SETTLED_NOISE)
            if settled or deadline.passed:
                break
        hypothesis = Hypothesis(hypothesis.network, accepted, hypothesis.poses, noise, hypothesis)
    return hypothesis


def refitted(hypothesis: Hypothesis) -> Hypothesis:
    """With the same verdicts, under the noise that they imply."""
    for _ in range(_MOST_REFITS):
        noise = hypothesis.refitted_noise()
        if noise.distance(hypothesis.noise) < _SETTLED_NOISE:
            break
        hypothesis = Hypothesis(hypothesis.network, hypothesis.accepted, hypothesis.poses, noise, hypothesis)
    return hypothesis


def _are_strays(hypothesis: Hypothesis) -> bool:
    accepted = np.count_nonzero(hypothesis.accepted[hypothesis.loops])
    return bool(np.count_nonzero(hypothesis.outlier_scores) <= _STRAY * accepted)


def _grown_without_outliers(hypothesis: Hypothesis, barred: np.ndarray) -> np.ndarray:
    """The accepted edges without any contradicted loop, and with the surest of the other clusters."""
    dropped, clusters = hypothesis.outlier_scores > 0, hypothesis.network.clusters
    return hypothesis.accepted & ~dropped | _surest(hypothesis, barred | np.isin(clusters, clusters[dropped]))


def _surest(hypothesis: Hypothesis, barred: np.ndarray) -> np.ndarray:
    """Doubtful loops widen the fitted noise, which without a margin lets in the next most doubtful ones."""
    odds = np.where(hypothesis.accepted | barred, -np.inf, hypothesis.odds)
    in_cluster = hypothesis.network.in_cluster
    most = max(_MOST_ADDED, int(_FIRST_SHARE * np.count_nonzero(in_cluster)))
    most += 3 * int(np.count_nonzero(hypothesis.accepted[hypothesis.loops]))
    highest = odds.max(initial=0.0) - MARGIN
    surest = (odds > MARGIN) & (odds >= min(DECISIVE, highest))
    if np.count_nonzero(surest) > most:
        surest &= odds >= np.partition(odds, -most)[-most]
    # A large batch must let in no more false loops than a small one. Those are lone, and each costs rounds.
    excess = np.count_nonzero(surest) / _MOST_ADDED
    return surest & (in_cluster | (odds >= min(DECISIVE + np.log(excess), highest))) if excess > 1 else surest
