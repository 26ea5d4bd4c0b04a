"""Breadth-first tree search that visits each basis once: Algorithm 2 of chapter 3 of Cai's thesis.

A basis is known by the rows that its minimax model leaves out. The thesis takes the minimax value to fall
at every step. Where it does not clearly fall, a removed row stays removed, and so ties lose no path.
"""

import heapq
from typing import NamedTuple

import numpy as np

from robust_perception.search.tree.exchange import MULTIPLIER, ROW
from robust_perception.search.tree.insertion import IMPOSSIBLE
from robust_perception.search.tree.projection import CONFLICT, FITS, TOLERANCE, excess
from robust_perception.search.tree.state import Search

_PRECISION, _MOST_RISES = 1e-4, 50


class Minimax(NamedTuple):
    """The least room in which all the rows fit lies from `low` to `high`."""

    low: float
    high: float
    basis: list[int]
    """Empty unless the rows are proved to conflict."""
    point: np.ndarray


def minimax(search: Search, removed: tuple[int, ...], start: np.ndarray) -> Minimax:
    """Dinkelbach's method: widen the room until the last conflict gives way, and look for another."""
    urgency, room, low, basis = search.urgency(removed), 0.0, 0.0, []
    for _ in range(_MOST_RISES):
        rooms = search.room + room * ~search.known
        outcome, start = search.project(start, urgency, rooms), search.basis.point.copy()
        if outcome != CONFLICT:
            break
        planes = search.basis.planes[: search.basis.tally[0]]
        rows = planes[:, ROW].astype(int)
        weights = planes[:, MULTIPLIER] * ~search.known[rows]
        basis = sorted(set(rows[weights > 0].tolist()))
        low = room + excess(search.cones, rooms, search.basis) / (weights.sum() or IMPOSSIBLE)
        room = low + _PRECISION * (1 + low)
    return Minimax(low, room + 2 * TOLERANCE if outcome == FITS else np.inf, basis, start)


def fixed_parameter(search: Search) -> None:
    """Until `search.least_cost` meets `search.cost`, or the search is stopped."""
    queue: list[tuple[int, tuple[int, ...], Minimax]] = []
    seen: set[tuple[int, ...]] = set()

    def visit(removed: tuple[int, ...], parent: Minimax) -> None:
        if removed in seen or search.level(removed) >= search.cost:
            return
        search.nodes += 1
        solved = minimax(search, removed, parent.point)
        if not solved.basis:
            search.offer(solved.point)
            search.left_open = min(search.left_open, search.level(removed))
            return
        if solved.high + 2 * TOLERANCE < parent.low:
            excesses = search.measured(solved.point)
            removed = tuple(row for row in removed if excesses[row] > solved.high)
        if removed not in seen:
            seen.add(removed)
            heapq.heappush(queue, (search.level(removed), removed, solved))
            search.store(len(removed) + 4 * len(solved.basis))

    visit((), Minimax(0.0, 0.0, [], search.point))
    while True:
        # A node in the queue holds a conflict, so it costs more than its level.
        search.prove(queue[0][0] + 1 if queue else search.cost)
        if not queue or queue[0][0] + 1 >= search.cost:
            return
        _, removed, solved = heapq.heappop(queue)
        for row in solved.basis:
            if search.stopped():
                return
            visit(tuple(sorted((*removed, row))), solved)
