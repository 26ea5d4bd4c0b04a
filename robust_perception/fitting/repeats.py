"""A repeated match is no new evidence, yet a heap of them outvotes the true ones."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.problems.rows import RowProblem

# However wide the bound, matches farther apart than this share of the scale are independent.
_WIDEST_REPEAT = 0.02


def without_repeats(task: Task) -> Task:
    """Each distinct match once, sorted, so that the order of the rows cannot change the answer."""
    problem = task.problem
    if not isinstance(problem, RowProblem) or problem.size == 0:
        return task
    order, rows, is_first = _sorted(problem.rows)
    firsts = np.flatnonzero(is_first)
    weights, known = (np.maximum.reduceat(each[order], firsts) for each in (task.weights, task.known))
    sigma = np.minimum.reduceat(task.sigma[order], firsts)
    scores = None if task.scores is None else np.maximum.reduceat(task.scores[order], firsts)
    problem = problem.with_rows(rows.take(firsts, axis=0))
    return task.changed(problem=problem, weights=weights, known=known, sigma=sigma, scores=scores)


def distinct_places(task: Task) -> np.ndarray:
    """For each row, its place in `without_repeats`."""
    assert isinstance(task.problem, RowProblem)
    order, _, is_first = _sorted(task.problem.rows)
    places = np.empty_like(order)
    places[order] = np.cumsum(is_first) - 1
    return places


def _sorted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order, the rows in it, and which of those differ from the one before."""
    rows = rows.take(order := _sorting(rows), axis=0)
    return order, rows, _changes(rows)


def _sorting(rows: np.ndarray) -> np.ndarray:
    """As `np.lexsort` of the columns, which only the rows that tie in the last one need."""
    order = rows[:, -1].argsort()
    tied = ~_changes(rows[:, -1:].take(order, axis=0))
    if np.count_nonzero(tied):
        tied[:-1] |= tied[1:]
        order[tied] = order[tied][np.lexsort(rows[order[tied]].T)]
    return order


@kernel
def _changes(rows: np.ndarray) -> np.ndarray:
    """Which rows differ from the one before."""
    differs = np.empty(len(rows), np.bool_)
    for i in range(len(rows)):
        differs[i] = i == 0
        for axis in range(rows.shape[1]):
            differs[i] |= rows[i, axis] != rows[i - 1, axis]
    return differs


def without_near_repeats(task: Task, consensus: Consensus) -> Task:
    """One match from each clump that the noise cannot tell apart. Neighbours tend to be wrong together."""
    return _downsampled(task, consensus) or task


@remembered
def _downsampled(task: Task, consensus: Consensus) -> Task | None:
    """None if all rows stay, so that what is remembered of the task itself serves again."""
    if not isinstance(problem := task.problem, RowProblem):
        return None
    radius = min(2 * consensus.noise_bound, _WIDEST_REPEAT * problem.scale)
    positions = np.ascontiguousarray(problem.positions())
    depths = _depths(positions)
    kept = _spaced(positions, depths, depths.argsort(), consensus.inliers, radius) | task.known
    return None if np.count_nonzero(kept) == len(kept) else task.subset(kept)


@kernel
def _depths(rows: np.ndarray) -> np.ndarray:
    """Along a direction that no wall or floor lies across. Any such will do."""
    depths, axes = np.zeros(len(rows)), rows.shape[1]
    for axis in range(axes):
        share = np.sqrt(2 * (axis + 1) / (axes * (axes + 1)))
        for i in range(len(rows)):
            depths[i] += share * rows[i, axis]
    return depths


@kernel
def _spaced(
    rows: np.ndarray, depths: np.ndarray, order: np.ndarray, sides: np.ndarray, radius: float
) -> np.ndarray:
    """Each row that is beyond the radius from all those of its side taken before it, in order of depth."""
    # Copies, in order: among a million rows, looking each one up misses the cache.
    taken, taken_depths, kept = np.empty(rows.shape), np.empty(len(rows)), np.empty(len(rows), np.bool_)
    for side in range(2):
        count = 0
        for i in order:
            if sides[i] != side:
                continue
            for axis in range(rows.shape[1]):
                taken[count, axis] = rows[i, axis]
            taken_depths[count], alone, earlier = depths[i], True, count - 1
            while alone and earlier >= 0 and depths[i] - taken_depths[earlier] <= radius:
                squared = 0.0
                for axis in range(rows.shape[1]):
                    squared += (taken[count, axis] - taken[earlier, axis]) ** 2
                alone, earlier = squared > radius**2, earlier - 1
            kept[i] = alone
            count += alone
    return kept
