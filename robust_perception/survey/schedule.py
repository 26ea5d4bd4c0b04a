"""Which pairs to search. A search costs as much as twenty checks, so most pairs never get one."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from robust_perception.geometry.poses import UP
from robust_perception.scans.descriptors import describe
from robust_perception.scans.scan import Scan
from robust_perception.survey.assembly import LEAST_VOTES, WITNESS_STEPS, Assembly
from robust_perception.survey.audit import Cut
from robust_perception.survey.pairs import Ends, Pairs

# A scan is searched against no more of those outside its group once this many have failed.
_MOST_FAILURES = 10
_KEYPOINTS = 400
# A joint with fewer links across it than this has the likeliest other pairs across it searched.
_WELL_LINKED, _SECOND_OPINIONS = 3, 3
_LOOP_TRIES = 2


class PairSchedule:
    """Each method yields a pair when it wants it searched, and looks at the result before it goes on."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs, scores = pairs, likeness(pairs.scans)
        ranked = sorted(combinations(range(len(scores)), 2), key=lambda each: -scores[each])
        self._ranked = [pairs.ends(*each) for each in ranked]
        self._loop_tries = np.zeros(len(scores), int)

    def joining(self, assembly: Assembly) -> Iterator[Ends]:
        """Pairs between groups, on the hope that each that is found will stand."""
        groups, pairs = assembly.groups.copy(), self._pairs
        searched = np.zeros((len(groups),) * 2, bool)
        for ends in (*pairs.found, *pairs.refused):
            searched[ends] = searched[ends[::-1]] = True

        def may_ask(scan: int, other: int) -> bool:
            """Only the smaller group asks, or a whole survey would try each stray scan."""
            own, others = groups == groups[scan], groups == groups[other]
            return own.sum() <= others.sum() and np.sum(searched[scan] & ~own) < _MOST_FAILURES

        for ends in self._ranked:
            first, second = groups[list(ends)]
            if first != second and not searched[ends] and (may_ask(*ends) or may_ask(*ends[::-1])):
                yield ends
                searched[ends] = searched[ends[::-1]] = True
                if ends in pairs.found:
                    if pairs.found[ends].vote < LEAST_VOTES:  # Only its witnesses can tell.
                        return
                    groups[groups == second] = first

    def doubting(self, assembly: Assembly, cuts: list[Cut]) -> Iterator[Ends]:
        """A wrong joint may put a scan where no other sees it. Then only its true partner can tell."""
        for cut in cuts:
            if cut.links < _WELL_LINKED:
                other_side = (assembly.groups == assembly.groups[cut.joint.ends[0]]) & ~cut.side
                across = (
                    ends
                    for ends in self._ranked
                    if cut.side[list(ends)].any()
                    and other_side[list(ends)].any()
                    and ends not in assembly.links
                )
                yield from (
                    ends for ends in islice(across, _SECOND_OPINIONS) if not self._pairs.is_searched(ends)
                )

    def closing(self, assembly: Assembly) -> Iterator[Ends]:
        """Scans that stand close together at the two ends of a long chain, whose drift defeats a check."""
        pairs = self._pairs
        routes = [assembly.routes(scan) for scan in range(len(pairs.scans))]
        for ends in self._ranked:
            route = routes[ends[0]].get(ends[1])
            if (
                route is not None
                and route.steps > WITNESS_STEPS
                and np.linalg.norm(route.pose[:3, 3]) < sum(map(pairs.radius, ends))
                and self._loop_tries[list(ends)].max() < _LOOP_TRIES
                and not pairs.is_searched(ends)
            ):
                self._loop_tries[list(ends)] += 1
                yield ends
                if ends in pairs.found:
                    return


def likeness(scans: list[Scan]) -> np.ndarray:
    """For each two scans, how much better their keypoints match each other than they do the other scans."""
    features = [describe(scan.surface, UP if scan.up is None else scan.up, _KEYPOINTS) for scan in scans]
    best = [np.zeros((len(scans), len(each.descriptors)), np.float32) for each in features]
    for one, other in combinations(range(len(scans)), 2):
        similarity = features[one].descriptors @ features[other].descriptors.T
        best[one][other], best[other][one] = (similarity.max(axis=axis, initial=0) for axis in (1, 0))
    scores = np.zeros((len(scans), len(scans)))
    for row, similarities in enumerate(best):
        if similarities.size and len(scans) > 1:
            distances = np.log(np.maximum(1 - similarities, 1e-4))
            gains = np.median(np.delete(distances, row, axis=0), axis=0) - distances
            # Scans may share only a small part, so only the keypoints that gain most count.
            scores[row] = np.sort(gains, axis=1)[:, -1 - gains.shape[1] // 4 :].mean(axis=1)
    return scores + scores.T
