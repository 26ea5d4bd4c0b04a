"""The hypotheses that have been proposed for one graph, and the likeliest of them."""

import numpy as np

from robust_perception.graph.parts import distance_between
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.noise import DECISIVE, MARGIN
from robust_perception.graph.robust.score import Scored


class Ranking:
    def __init__(self, first: Hypothesis, solved_by: str) -> None:
        self.first = self.best = Scored(first, solved_by)
        self._rivals: list[Scored] = []

    def enter(self, hypothesis: Hypothesis, solved_by: str) -> bool:
        """Whether it takes the lead, for which it also needs a margin over the first."""
        known = self.best, *self._rivals
        if any(np.array_equal(hypothesis.accepted, each.hypothesis.accepted) for each in known):
            return False
        return self.enter_scored(Scored(hypothesis, solved_by))

    def enter_scored(self, entry: Scored) -> bool:
        ahead = self._is_ahead(entry)
        if ahead and not self._is_decided(entry):
            self._refit_best(entry)
            ahead = self._is_ahead(entry)
        if ahead:
            self.best, entry = entry, self.best
        entry.close()
        self._rivals.append(entry)
        return ahead

    def close(self) -> None:
        self.best.hypothesis.close()

    def others(self, chosen: Scored) -> list[tuple[float, Scored]]:
        """Those that believe other segments than this one, with its lead over each, the closest first."""
        distinct = (each for each in (self.best, *self._rivals) if np.any(each.believed != chosen.believed))
        return sorted(((chosen.lead(each), each) for each in distinct), key=lambda pair: pair[0])

    def contender(self) -> tuple[Scored, float] | None:
        """A rival inside the margin that contradicts the best, and how far apart their maps are."""
        best, hypothesis = self.best, self.best.hypothesis
        for lead, rival in self.others(best):
            nested = np.all(best.believed >= rival.believed) or np.all(best.believed <= rival.believed)
            if lead < MARGIN and not nested:
                distance = distance_between(hypothesis.poses, rival.hypothesis.poses, hypothesis.solver.parts)
                if distance > hypothesis.network.resolution:
                    return rival, distance
        return None

    def is_contested(self) -> bool:
        """Whether the best could not be given as the answer."""
        return (self.best is not self.first and self.best.hypothesis.noise.at_limit) or bool(self.contender())

    def is_unconvincing(self) -> bool:
        """Or it leaves loops over, and is not far ahead of the first."""
        weak = not self.best.believed.all() and self.best.lead(self.first) < DECISIVE
        return weak or self.is_contested()

    def may_be_luck(self) -> bool:
        """It is unconvincing, or leaves loops over and rests on one, whose close fit may shut them out."""
        return (len(self.best.witnesses) == 1 and not self.best.believed.all()) or self.is_unconvincing()

    def _is_ahead(self, entry: Scored) -> bool:
        return entry.lead(self.best) > 0 and entry.lead(self.first) > MARGIN

    def _is_decided(self, entry: Scored) -> bool:
        return self.best is self.first and entry.lead(self.first) > DECISIVE * (1 + len(entry.witnesses))

    def _refit_best(self, entry: Scored) -> None:
        """A newcomer's noise has had more rounds of fitting, which must not count for its verdicts."""
        old, noise = self.best.hypothesis, entry.hypothesis.noise
        entry.hypothesis.close()
        again = Hypothesis(old.network, old.accepted, old.poses, noise, old)
        again.close()
        if entry.lead(rescored := Scored(again, self.best.solved_by)) < entry.lead(self.best):
            self.first = rescored if self.first is self.best else self.first
            self.best = rescored
