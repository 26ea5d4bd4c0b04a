"""`auto`: the model's own proposers, and then the largest group of rows."""

from robust_perception.estimators.noise import settle
from robust_perception.estimators.task import ENOUGH_ROWS, Task
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import other_group, separated
from robust_perception.fitting.traits import Proposal

_MOST_UPSETS = 2


def auto(task: Task) -> Proposal:
    if (part := task.downsampled(ENOUGH_ROWS)) is task:
        return _largest(task)
    (model, _, bound), solved_by = _largest(part)
    return Proposal(
        task.consensus(task.refine(model, task.consensus(model, bound).inliers), bound), solved_by
    )


def _largest(task: Task) -> Proposal:
    traits = traits_of(task.problem)
    found, solved_by = traits.propose(task)
    found = separated(task, found)
    for _ in range(_MOST_UPSETS):
        # As the verdict will look for it, which then need not look again.
        independent = without_near_repeats(task, found)
        rival = other_group(independent, independent.consensus(found.model, found.noise_bound))
        if rival is None or rival.votes <= rival.against:
            break
        # Without the rows that only the loser explains, which would win again.
        rest = task.near(rival.consensus).within(
            ~found.inliers | task.consensus(*rival.consensus[::2]).inliers
        )
        model, _, bound = settle(rest, rival.consensus.model)
        found, solved_by = separated(task, task.consensus(model, bound)), traits.contender_name or solved_by
    return Proposal(found, solved_by)
