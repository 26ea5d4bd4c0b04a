"""No pair is trusted for being in the spanning tree.

Without one of its joints a group falls in two. If that joint is wrong, so is every pose across the cut, and
the scans on either side contradict it. So each joint is put to the vote of all pairs across its cut.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from robust_perception.graph.parts import connected_parts
from robust_perception.survey.assembly import LEAST_VOTES, Assembly, VoteAgainst
from robust_perception.survey.pairs import Ends, Pair, Pairs

# A joint stands with this many times the votes against it, and is refuted by as great a lead against it.
_LEAD = 2.0


class Cut(NamedTuple):
    joint: Pair
    side: np.ndarray
    """Which scans hang on the joint's second end."""
    links: int
    votes: float
    against: float

    @property
    def doubt(self) -> float:
        return self.against / max(self.votes, 1e-9)


class Doubts(NamedTuple):
    barred: dict[Ends, str]
    """The pairs that may not be joints, and why."""
    refuted: set[Ends]


def cuts(
    count: int, joints: list[Pair], links: Iterable[Pair], votes_against: Sequence[VoteAgainst]
) -> list[Cut]:
    tree = np.array([joint.ends for joint in joints], int).reshape(-1, 2)
    ballots = [_ballots(list(links)), _ballots(votes_against)]
    result = []
    for row, joint in enumerate(joints):
        parts = connected_parts(count, np.delete(tree, row, axis=0))
        side = parts == parts[joint.ends[1]]
        votes, against = (weights[side[ends[:, 0]] != side[ends[:, 1]]] for ends, weights in ballots)
        result.append(Cut(joint, side, len(votes), votes.sum(), against.sum()))
    return result


def _ballots(voters: Sequence[Pair] | Sequence[VoteAgainst]) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array([each.ends for each in voters], int).reshape(-1, 2)
    return ends, np.array([each.vote for each in voters], float)


def bar_worst(all_cuts: list[Cut], doubts: Doubts) -> bool:
    """Add the most doubtful joint to `doubts`, with any that may as well be to blame. False if all stand."""
    failing = [cut for cut in all_cuts if cut.votes < max(LEAST_VOTES, _LEAD * cut.against) - 1e-9]
    worst = max((cut.doubt for cut in failing), default=0.0)
    blamed = [cut for cut in failing if _LEAD * cut.doubt >= worst]
    for cut in blamed:
        doubts.barred[cut.joint.ends] = (
            f'other scans contradict that pair, with {cut.against:.1f} votes against {cut.votes:.1f}'
        )
    if len(blamed) == 1 and worst >= _LEAD:
        doubts.refuted.add(blamed[0].joint.ends)
    return bool(blamed)


def audited(pairs: Pairs, given: Doubts) -> tuple[Assembly, list[Cut], Doubts]:
    """An assembly whose joints all stand. Each call starts afresh, so a new pair can clear an old one."""
    doubts = Doubts(dict(given.barred), set(given.refuted))
    while True:
        assembly = Assembly(pairs, *doubts)
        all_cuts = cuts(len(pairs.scans), assembly.joints, assembly.links.values(), assembly.votes_against)
        if not bar_worst(all_cuts, doubts):
            return assembly, all_cuts, doubts
