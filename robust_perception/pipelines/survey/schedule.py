"""Which pairs to search. A search costs as much as twenty checks, so most pairs never get one."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from robust_perception.geometry.poses import UP
from robust_perception.pipelines.survey.assembly import LEAST_VOTES, WITNESS_STEPS, Assembly
from robust_perception.pipelines.survey.audit import Cut
from robust_perception.pipelines.survey.pairs import Ends, Pairs
from robust_perception.scans.descriptors import describe
from robust_perception.scans.scan import Scan

MOST_PARTNERS = 20
"""A pair is searched only if one of its scans counts the other among this many most alike."""

_KEYPOINTS = 500
# A joint with fewer links across it than this has the likeliest other pairs across it searched.
_WELL_LINKED, _SECOND_OPINIONS = 3, 3
_LOOP_TRIES = 2


class Schedule:
    """Each method yields a pair when it wants it searched, and looks at the result before it goes on."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs, scores = pairs, likeness(pairs.scans)
        ranks = np.argsort(np.argsort(-scores, axis=1, kind='stable'), axis=1)
        ranks = np.minimum(ranks, ranks.T)
        eligible = [each for each in combinations(range(len(scores)), 2) if ranks[each] < MOST_PARTNERS]
        self._ranked = [pairs.ends(*each) for each in sorted(eligible, key=lambda each: -scores[each])]
        self._loop_tries = np.zeros(len(scores), int)

    def joining(self, assembly: Assembly) -> Iterator[Ends]:
        """Pairs between groups, on the hope that each that is found will stand."""
        groups = assembly.groups.copy()
        for ends in self._ranked:
            first, second = groups[list(ends)]
            if first != second and not self._pairs.is_searched(ends):
                yield ends
                if ends in self._pairs.found:
                    if self._pairs.found[ends].vote < LEAST_VOTES:  # Only its witnesses can tell.
                        return
                    groups[groups == second] = first

    def doubting(self, assembly: Assembly, cuts: list[Cut]) -> Iterator[Ends]:
        """A wrong joint may put a scan where no other sees it. Then only its true partner can object."""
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
    scores = np.zeros((len(scans), len(scans)))
    for row, own in enumerate(features):
        if len(own.descriptors):
            best = np.array(
                [(other.descriptors @ own.descriptors.T).max(axis=0, initial=0) for other in features]
            )
            distances = np.sqrt(np.maximum(1 - best, 1e-4))
            usual = np.median(np.delete(distances, row, axis=0), axis=0)
            # Scans may share only a small part, so only the keypoints that gain most count.
            scores[row] = np.sort(np.log(usual / distances), axis=1)[:, -1 - len(usual) // 4 :].mean(axis=1)
    scores += scores.T
    np.fill_diagonal(scores, -np.inf)
    return scores
