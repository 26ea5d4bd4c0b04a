"""`auto`: the model's own proposers, and then the largest group of rows."""

import numpy as np

from robust_perception.estimators.significance import SIGNIFICANT, likeliest, significance
from robust_perception.estimators.task import ENOUGH_ROWS, Task
from robust_perception.fitting.many.blends import one_group
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import other_group
from robust_perception.fitting.solution import Solution

_MOST_UPSETS = 2


def auto(task: Task) -> Solution:
    if (part := task.downsampled(ENOUGH_ROWS)) is task:
        return _largest(task)
    proposal = _largest(part)
    model, _, bound = proposal.consensus
    model = task.refine(model, task.consensus(model, proposal.judged_bound or bound).inliers)
    return proposal._replace(consensus=task.consensus(model, bound))


def _largest(task: Task) -> Solution:
    traits = traits_of(task.problem)
    proposal = traits.propose(task)
    if proposal.judged_bound:
        return proposal
    found = one_group(task, proposal.consensus)
    left = task.weights > 0
    for _ in range(_MOST_UPSETS):
        # As the verdict will look for it, which then need not look again.
        independent = without_near_repeats(task, found)
        rival = other_group(independent, independent.consensus(found.model, found.noise_bound))
        if rival is None or rival.votes <= rival.against:
            break
        # Without the loser's rows, which would win again.
        if np.count_nonzero(left := left & ~found.inliers | task.known) < task.fewest:
            break
        other = traits.propose(rest := task.subset(left))
        # The search may miss the rival that it was sent for.
        best = likeliest(
            rest, [other.consensus, rest.consensus(rival.consensus.model, rival.consensus.noise_bound)]
        )
        if significance(rest, best) < SIGNIFICANT:  # As when the rival was an earlier loser.
            break
        proposal, (model, _, bound) = other, best
        found = one_group(task, task.consensus(model, bound))
    return proposal._replace(consensus=found)
