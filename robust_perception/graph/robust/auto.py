"""`auto` for pose graphs: proposers give hypotheses, and one score ranks them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.network import Network
from robust_perception.graph.robust.consistent_sets import consistent_sets
from robust_perception.graph.robust.first_guess import guess_noise
from robust_perception.graph.robust.heading_bias import with_heading_bias
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.methods import proposed_by
from robust_perception.graph.robust.noise import Noise
from robust_perception.graph.robust.ranking import Ranking
from robust_perception.graph.robust.settling import refitted, resumed, settle

_MOST_SETS, _MOST_RIVALS = 3, 16


def auto(network: Network, noise: Noise, deadline: Deadline) -> Ranking:
    """The first hypothesis is that no loop is true. The dearer proposers run only while there is doubt."""
    start = Hypothesis(network, network.odometry, network.dead_reckoning, guess_noise(network, noise))
    ranking = Ranking(start, 'odometry')
    ranking.enter(resumed(start, deadline), 'surest_first')
    _improve(ranking, start, deadline)
    if ranking.is_unconvincing() and len(start.loops) and not deadline.passed:
        ranking.enter_scored(with_heading_bias(ranking.first, deadline))
    for method, doubt in (('gnc_mint', ranking.may_be_luck), ('adapt_mint', ranking.is_contested)):
        if doubt() and len(start.loops) > 2 and not deadline.passed:
            found = proposed_by(method, _base(ranking, start), deadline)
            if found and ranking.enter(settle(refitted(found), deadline), method):
                _improve(ranking, start, deadline)
    ranking.close()
    return ranking


def _base(ranking: Ranking, start: Hypothesis) -> Hypothesis:
    return start if ranking.best is ranking.first else ranking.best.hypothesis


def _improve(ranking: Ranking, start: Hypothesis, deadline: Deadline) -> None:
    """Each rival that takes the lead gets rivals of its own."""
    rivals = _rivals(ranking, start, deadline)
    for _ in range(_MOST_RIVALS):
        if deadline.passed or (rival := next(rivals, None)) is None:
            break
        if ranking.enter(*rival):
            rivals = _rivals(ranking, start, deadline)


def _rivals(ranking: Ranking, start: Hypothesis, deadline: Deadline) -> Iterator[tuple[Hypothesis, str]]:
    """Settled hypotheses next to the best: without its doubtful loops, with a consistent set, or afresh."""
    best, hypothesis = ranking.best, _base(ranking, start)
    sets = list(islice(consistent_sets(hypothesis), _MOST_SETS))
    ranking.close()
    if len(best.witnesses) and (doubtful := best.doubtful()).any():
        rival = settle(hypothesis.with_verdict(doubtful, False), deadline, barred=doubtful)
        yield rival, best.solved_by
        if np.any(rival.accepted & ~hypothesis.accepted):
            yield settle(rival.opened(), deadline), best.solved_by
    for members in sets:
        if not deadline.passed:
            rival = refitted(hypothesis.with_verdict(members, True))
            yield settle(rival, deadline, tentative=members), 'consistent_set'
    # A long cluster that the best contradicts may only have come second.
    if (members := best.longest_rejected()).any() and not deadline.passed:
        rival = settle(refitted(start.with_verdict(members, True)), deadline, tentative=members)
        yield rival, 'consistent_set'
