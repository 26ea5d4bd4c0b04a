"""What both trees share: the subproblems, the best model so far, and the limits on a search."""

from collections.abc import Sequence

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.progress import Report, silent
from robust_perception.search.tree.cones import Cones, measure
from robust_perception.search.tree.exchange import empty_basis, restart
from robust_perception.search.tree.insertion import COST, FORCED, Insertion, begun, insert
from robust_perception.search.tree.projection import FITS, TOLERANCE, project

# Work is counted, never timed, in units of about a nanosecond of a 2 GHz core.
MOST_WORK = 6e10
_SLICE_WORK, _CALL_WORK = 1e7, 3e4
_MOST_BYTES, _NODE_BYTES = 1.5e8, 800
_NEAREST_TRIED = 64


class Search:
    """Rows fit if they exceed their bound by at most `slack` of it. Costs count outliers, repeats too."""

    def __init__(
        self,
        cones: Cones,
        counts: np.ndarray,
        known: np.ndarray,
        slack: float,
        deadline: Deadline,
        report: Report = silent,
        most_work: float = MOST_WORK,
    ) -> None:
        self.cones, self.counts, self.known = cones, counts, known
        parts, size, rows = cones.parts.shape
        self.room, self.basis = np.full(rows, slack), empty_basis(size, rows)
        self._deadline, self._report, self._most_work = deadline, report, most_work
        self._step_work = 0.4 * rows * (parts * size + 8) + 25 * size**2
        self._calls = self._bytes = self._slices = self._first_gap = self.nodes = 0

        self.point, self.cost = np.eye(size)[-1], int(counts.sum()) + 1
        """The best model, and its cost. At first there is none, since the known rows must fit."""
        self.excesses, self._outliers = np.zeros(rows), np.arange(0)
        self.least_cost = 0
        """No model costs less."""
        self.left_open = self.cost
        """The least cost of a node that was neither branched on nor ruled out."""

    @property
    def work(self) -> float:
        return self._step_work * int(self.basis.tally[1]) + (_CALL_WORK + 30 * len(self.room)) * self._calls

    def stopped(self) -> bool:
        """Also reports, after each slice of work."""
        if (work := self.work) >= self._slices * _SLICE_WORK:
            self._slices = int(work / _SLICE_WORK) + 1
            gap, total = self.cost - self.least_cost, int(self.counts.sum())
            self._first_gap = max(self._first_gap, gap) if self.least_cost else 0
            phrase = f'{max(0, total - self.cost)} inliers, at most {total - self.least_cost} possible'
            self._report(1 - gap / self._first_gap if self._first_gap else 0.0, phrase)
        return work > self._most_work or self._bytes > _MOST_BYTES or self._deadline.passed

    def store(self, rows: int, nodes: int = 1) -> None:
        """Account for the memory of a node that lists this many rows."""
        self._bytes += nodes * (_NODE_BYTES + 8 * rows)

    def prove(self, cost: int) -> None:
        """No node in the queue costs less than this."""
        self.least_cost = min(max(self.least_cost, min(cost, self.left_open)), self.cost)

    def level(self, removed: Sequence[int]) -> int:
        return int(self.counts[list(removed)].sum())

    def urgency(self, removed: Sequence[int], forced: Sequence[int] = ()) -> np.ndarray:
        urgency = np.where(self.known, FORCED, 1.0)
        urgency[list(removed)], urgency[list(forced)] = 0.0, FORCED
        return urgency

    def project(self, start: np.ndarray, urgency: np.ndarray, room: np.ndarray) -> int:
        """The result is in `basis`."""
        self._calls += 1
        restart(self.basis, start)
        return project(self.cones, room, urgency, self.basis)

    def measured(self, point: np.ndarray) -> np.ndarray:
        """By how much each row exceeds its room."""
        measure(self.cones.parts, point, self.basis.values)
        return self.basis.values[3] - self.room - 2 * TOLERANCE

    def offer(self, point: np.ndarray) -> None:
        """Keep a model that is better than the best, and add to it what near misses will fit."""
        while self._kept(point) and not self.stopped():
            urgency = self.urgency(self._outliers.tolist())
            point = self._inserted(urgency, self._outliers[:_NEAREST_TRIED], 0).start

    def begin_with(self, point: np.ndarray) -> bool:
        """Offer the nearest model that fits the known rows. False if there is none."""
        fits = self.project(point, self.known * FORCED, self.room) == FITS
        if fits:
            self.offer(self.basis.point.copy())
        return fits

    def estimate(self, removed: Sequence[int], forced: Sequence[int]) -> tuple[int, list[int]]:
        """A lower bound on a node's cost, and the free rows of a conflict in it, if one was proved.

        The best model's inliers fit together, so only its outliers need inserting. Near misses go first,
        while the rows that they conflict with are all still there.
        """
        level = self.level(removed)
        if level >= self.cost or self.stopped():
            return level, []
        self.nodes += 1
        urgency = self.urgency(removed, forced)
        waiting = self._outliers[urgency[self._outliers] == 1]
        urgency[waiting] = 0.0
        state = self._inserted(urgency, waiting, self.cost - level)
        if (cost := level + int(state.progress[COST])) < self.cost:
            self.offer(self.basis.point.copy())
        return cost, state.smallest[1 : 1 + state.smallest[0]].tolist()

    def _kept(self, point: np.ndarray) -> bool:
        excesses = self.measured(point)
        outside = ~(excesses <= 0)
        if (cost := int(self.counts[outside].sum())) >= self.cost or outside[self.known].any():
            return False
        self.point, self.cost, self.excesses = point, cost, excesses
        self._outliers = np.flatnonzero(outside)[np.argsort(excesses[outside], kind='stable')]
        return True

    def _inserted(self, urgency: np.ndarray, waiting: np.ndarray, enough: int) -> Insertion:
        self._calls += 2
        state = begun(self.point, urgency, self.counts, waiting)
        steps = int(_SLICE_WORK / self._step_work) + 1
        restart(self.basis, self.point)
        while not (insert(self.cones, self.room, self.basis, state, enough, steps) or self.stopped()):
            pass
        return state
