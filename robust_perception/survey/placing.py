"""Search, assemble and adjust, until nothing more is worth a search and every joint stands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_perception.graph.parts import connected_parts
from robust_perception.survey.adjustment import Adjustment, adjust
from robust_perception.survey.assembly import Assembly
from robust_perception.survey.audit import Cut, Doubts, audited, bar_worst, cuts
from robust_perception.survey.pairs import Ends, Pairs, Timed
from robust_perception.survey.schedule import PairSchedule


class Placing(NamedTuple):
    assembly: Assembly
    barred: dict[Ends, str]
    adjustment: Adjustment | None
    """Of the largest group. None if no two scans belong together."""
    cuts: list[Cut]
    """Of that group, among the links that the pose graph accepted."""


def place(pairs: Pairs, searched: Callable[[int], None], timed: Timed) -> Placing:
    """`searched` is told after each search how many scans the pairs found so far connect."""
    schedule, settled = PairSchedule(pairs), Doubts({}, set())
    while True:
        assembly, all_cuts, doubts = audited(pairs, settled)
        known = pairs.changes
        for wanted in (
            schedule.joining(assembly),
            schedule.doubting(assembly, all_cuts),
            schedule.closing(assembly),
        ):
            for ends in wanted:
                pairs.search(ends)
                searched(_largest_hoped(pairs))
            if pairs.changes > known:
                break
        if pairs.changes > known:
            continue

        largest = np.argmax(np.bincount(assembly.groups, minlength=1))
        members = np.flatnonzero(assembly.groups == largest).tolist()
        if len(members) < 2:
            return Placing(assembly, doubts.barred, None, [])
        with timed('solve the pose graph'):
            adjustment = adjust(pairs, assembly, members)
        joints = [joint for joint in assembly.joints if joint.ends[0] in members]
        votes_against = assembly.votes_against + adjustment.votes_against(pairs)
        final_cuts = cuts(len(pairs.scans), joints, adjustment.accepted, votes_against)
        if not bar_worst(final_cuts, settled):
            return Placing(assembly, doubts.barred, adjustment, final_cuts)


def _largest_hoped(pairs: Pairs) -> int:
    return int(np.bincount(connected_parts(len(pairs.scans), np.array(list(pairs.found)))).max())
