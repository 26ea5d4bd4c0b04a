"""Whether the likeliest hypothesis stands out from those that contradict it."""

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.graph.robust.noise import DECISIVE
from robust_perception.graph.robust.ranking import Ranking
from robust_perception.graph.robust.score import Scored
from robust_perception.graph.robust.settling import settle


def verdict(ranking: Ranking, deadline: Deadline) -> tuple[Scored, Refusal | None]:
    """The answer. With a contender, that is the loops that both accept.

    If the best is far likelier than those alone, one of two maps is right and the data cannot say which.
    """
    best, hypothesis = ranking.best, ranking.best.hypothesis
    if len(best.witnesses) and hypothesis.noise.at_limit:
        return best, Refusal(
            'no_consensus',
            'the loop closures agree only if the odometry is too coarse to give the path its shape; '
            'if it is that coarse, state so in its covariances',
        )
    if (contender := ranking.contender()) is None:
        return best, None
    rival, distance = contender
    disputed = hypothesis.accepted != rival.hypothesis.accepted
    shared = settle(hypothesis.with_verdict(disputed, False), deadline, barred=disputed)
    shared.close()
    if best.lead(agreed := Scored(shared, best.solved_by)) < DECISIVE:
        return agreed, None
    own, other = (np.count_nonzero(each.hypothesis.accepted & disputed) for each in (best, rival))
    return best, Refusal(
        'ambiguous',
        f'{own} loop closures contradict {other} others that are as likely, and their maps are '
        f'{distance:.3g} m apart; more loop closures would tell which are true',
    )
