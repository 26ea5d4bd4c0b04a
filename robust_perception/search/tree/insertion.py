"""The insertion heuristic: conflicts that share no row, each of which costs any model an inlier."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.search.tree.cones import Cones
from robust_perception.search.tree.exchange import MULTIPLIER, ROW, Basis, restart
from robust_perception.search.tree.projection import CONFLICT, FITS, TOLERANCE, project

FORCED = 1e6
"""The urgency of a row that must fit. Served first, such rows fill conflicts and so spare the others."""
NEXT, COST = range(2)
IMPOSSIBLE = 2**40


class Insertion(NamedTuple):
    """The state of one pass, which can be left and taken up again."""

    start: np.ndarray
    urgency: np.ndarray
    left: np.ndarray
    """How many repeats of each row no conflict has used."""
    waiting: np.ndarray
    progress: np.ndarray
    """The next of the waiting rows, and the cost so far."""
    conflict: np.ndarray
    """The number of free rows in the last conflict, and those rows."""
    smallest: np.ndarray
    """The same for the conflict with the fewest."""


def begun(start: np.ndarray, urgency: np.ndarray, counts: np.ndarray, waiting: np.ndarray) -> Insertion:
    conflict, smallest = np.zeros((2, len(start) + 1), np.int64)
    return Insertion(start.copy(), urgency, counts.copy(), waiting, np.zeros(2, np.int64), conflict, smallest)


@kernel
def insert(cones: Cones, room: np.ndarray, basis: Basis, state: Insertion, enough: int, steps: int) -> bool:
    """Add the waiting rows in turn, and set each conflict aside. False if the steps ran out first.

    With `enough` at 0 a conflict only turns the newest row away, which is the greedy way to a consensus.
    """
    urgency, waiting, progress = state.urgency, state.waiting, state.progress
    steps += basis.tally[1]
    while basis.tally[1] < steps:
        outcome = project(cones, room, urgency, basis)
        if outcome == FITS:
            for k in range(0 if enough else len(state.start)):
                state.start[k] = basis.point[k]
            fits = True
            while fits:
                if progress[NEXT] == len(waiting):
                    return True
                row = waiting[progress[NEXT]]
                progress[NEXT] += 1
                urgency[row], fits = 1.0, basis.values[3, row] <= room[row] + TOLERANCE
            continue
        if enough:
            if not _set_aside(basis, state, outcome == CONFLICT) or progress[COST] >= enough:
                return True
        elif progress[NEXT] and urgency[waiting[progress[NEXT] - 1]]:
            urgency[waiting[progress[NEXT] - 1]] = 0.0
        else:
            return True
        restart(basis, state.start)
    return False


@kernel
def _set_aside(basis: Basis, state: Insertion, proven: bool) -> int:
    """Take the basis's free rows out, and count them. Only a proven conflict adds to the cost."""
    urgency, left, conflict = state.urgency, state.left, state.conflict
    cost, count = IMPOSSIBLE, 0
    for j in range(basis.tally[0]):
        row = int(basis.planes[j, ROW])
        if 0 < urgency[row] < FORCED and basis.planes[j, MULTIPLIER] > 0:
            count += 1
            conflict[count], urgency[row], cost = row, 0.0, min(cost, left[row])
    conflict[0] = count
    for j in range(1, count + 1):
        left[conflict[j]] -= cost
        urgency[conflict[j]] = left[conflict[j]] > 0
    if proven:
        state.progress[COST] += cost
        if count <= state.smallest[0] or not state.smallest[0]:
            for j in range(count + 1):
                state.smallest[j] = conflict[j]
    return count
