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
        outlier_scores, noise = hypothesis.outlier_scores, hypothesis.noise
        if outlier_scores.any():
            # A false loop makes its true neighbours look bad too, though less so.
            dropped = outlier_scores >= outlier_scores.max() / 4
            accepted, rejection_counts = hypothesis.accepted & ~dropped, rejection_counts + dropped
            if tentative is not None and not accepted[tentative].any():
                break
            # The grossest must not widen the noise. But were it never refitted, too small a guess would
            # shave off the true loops' tail, round after round.
            noise, dropping = hypothesis.refitted_noise() if dropping else noise, True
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


def _surest(hypothesis: Hypothesis, barred: np.ndarray) -> np.ndarray:
    """Doubtful loops widen the fitted noise, which without a margin lets in the next most doubtful ones."""
    odds = np.where(hypothesis.accepted | barred, -np.inf, hypothesis.odds)
    most = _MOST_ADDED + 3 * np.count_nonzero(hypothesis.accepted[hypothesis.loops])
    least = min(DECISIVE, odds.max(initial=0.0) - MARGIN)
    return (odds > MARGIN) & (odds >= max(least, np.sort(odds)[-most:][0]))
