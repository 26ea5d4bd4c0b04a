"""Scans joined into groups along their strongest pairs, with what the neighbours say to each joint."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse
from robust_perception.survey.pairs import WHOLE_VOTE, Ends, Pair, Pairs

LEAST_VOTES = 0.4
"""What a joint needs: 10 % of overlap, from one pair or from several together."""
WITNESS_STEPS = 4
"""Over more pairs than this, drift alone can make two scans contradict each other."""
LEAST_NEARNESS = 0.05

_MOST_WITNESSES = 12
# How far, in voxels, a pair may be from the pose that a chain of others gives, and each one's share.
_TOLERANCE, _DRIFT_PER_STEP = 2.0, 1.5


class VoteAgainst(NamedTuple):
    ends: Ends
    vote: float


class Route(NamedTuple):
    pose: np.ndarray
    steps: int


class Assembly:
    """A `barred` pair cannot be a joint, but still votes. A `refuted` one cannot vote against either."""

    def __init__(self, pairs: Pairs, barred: Collection[Ends], refuted: Collection[Ends]) -> None:
        self._pairs, self._refuted = pairs, refuted
        self.joints: list[Pair] = []
        """A spanning tree of each group."""
        self.links: dict[Ends, Pair] = {}
        """The joints, and all pairs that agree with them."""
        self.votes_against: list[VoteAgainst] = []
        self.groups = np.arange(len(pairs.scans))
        """For each scan, the first of its group."""
        self._neighbours: list[dict[int, Pair]] = [{} for _ in pairs.scans]

        found = sorted(pairs.found.values(), key=lambda pair: -pair.overlap)
        candidates = [pair for pair in found if pair.ends not in barred]
        # A pair that is too weak by itself may find witnesses once the groups have grown.
        while sum(self._join(pair) for pair in candidates):
            pass
        for pair in found:
            if self.links.get(pair.ends) is pair and self._closes_loop(pair):
                self._record(*self._poll(pair, [], *(self._around(pair, end) for end in pair.ends)))

    def routes(self, start: int, without: Pair | None = None) -> dict[int, Route]:
        """Each scan of the group in the frame of `start`, by the fewest links."""
        routes, queue = {start: Route(np.eye(4), 0)}, [start]
        for scan in queue:
            for other, link in self._neighbours[scan].items():
                if other not in routes and link is not without:
                    routes[other] = Route(routes[scan].pose @ link.towards(other), routes[scan].steps + 1)
                    queue.append(other)
        return routes

    def _join(self, pair: Pair) -> bool:
        labels = sorted(self.groups[list(pair.ends)])
        if labels[0] == labels[1]:
            return False
        across = [
            each for each in self._pairs.found.values() if sorted(self.groups[list(each.ends)]) == labels
        ]
        links, votes_against = self._poll(pair, across, *map(self.routes, pair.ends))
        if sum(link.vote for link in links) < LEAST_VOTES:
            return False
        self.joints.append(pair)
        self.groups[self.groups == labels[1]] = labels[0]
        self._record(links, votes_against)
        return True

    def _closes_loop(self, pair: Pair) -> bool:
        """Whether its ends are otherwise too far apart to have been polled."""
        detour = self.routes(pair.ends[0], pair).get(pair.ends[1])
        return detour is not None and detour.steps > WITNESS_STEPS

    def _around(self, pair: Pair, end: int) -> dict[int, Route]:
        return {scan: route for scan, route in self.routes(end, pair).items() if route.steps <= 1}

    def _poll(
        self, pair: Pair, searched: list[Pair], near: dict[int, Route], far: dict[int, Route]
    ) -> tuple[list[Pair], list[VoteAgainst]]:
        """What the scans on its two sides say, if `pair` is right. `searched` are the known pairs across."""
        pairs = self._pairs
        routes = near | {scan: Route(pair.pose @ pose, steps + 1) for scan, (pose, steps) in far.items()}

        def implied(ends: Ends) -> np.ndarray:
            return inverse(routes[ends[0]].pose) @ routes[ends[1]].pose

        def agrees(other: Pair) -> bool:
            steps = sum(routes[end].steps for end in other.ends)
            return (
                pairs.gap(other.ends, other.pose, implied(other.ends)) < _TOLERANCE + _DRIFT_PER_STEP * steps
            )

        links = [each for each in searched if agrees(each)]
        rivals = [each for each in searched if each not in links and each.ends not in self._refuted]
        votes_against = [VoteAgainst(each.ends, each.vote) for each in rivals]
        polled = {each.ends for each in links + rivals}
        witnesses = {
            ends: pairs.nearness(ends, implied(ends))
            for one in near
            for other in far
            if routes[one].steps + routes[other].steps <= WITNESS_STEPS
            and (ends := pairs.ends(one, other)) not in polled
            and ends not in self.links
        }
        for ends in sorted(witnesses, key=lambda ends: -witnesses[ends])[:_MOST_WITNESSES]:
            if witnesses[ends] >= LEAST_NEARNESS:
                checked = pairs.check(ends, implied(ends))
                if checked.overlap and agrees(checked):
                    links.append(checked)
                elif checked.overlap or pairs.contradicts(checked):
                    votes_against.append(
                        VoteAgainst(ends, checked.vote or min(1.0, witnesses[ends] / WHOLE_VOTE))
                    )
        return links, votes_against

    def _record(self, links: list[Pair], votes_against: list[VoteAgainst]) -> None:
        self.votes_against += votes_against
        for link in links:
            first, second = link.ends
            self.links[link.ends] = self._neighbours[first][second] = self._neighbours[second][first] = link
