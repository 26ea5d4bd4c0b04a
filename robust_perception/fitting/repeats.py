"""A repeated match is no new evidence, yet a heap of them outvotes the true ones."""

from dataclasses import replace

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
    return replace(task, problem=problem, weights=weights, known=known, sigma=sigma, scores=scores)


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
    return order, rows, np.append(True, (rows[1:] != rows[:-1]).any(axis=1))


def _sorting(rows: np.ndarray) -> np.ndarray:
    """As `np.lexsort` of the columns, which only the rows that tie in the last one need."""
    order = rows[:, -1].argsort()
    same = np.diff(rows[order, -1]) == 0
    tied = np.append(same, False) | np.append(False, same)
    order[tied] = order[tied][np.lexsort(rows[order[tied]].T)]
    return order


def without_near_repeats(task: Task, consensus: Consensus) -> Task:
    """One match from each clump that the noise cannot tell apart. Neighbours tend to be wrong together."""
    return _downsampled(task, consensus) or task


@remembered
def _downsampled(task: Task, consensus: Consensus) -> Task | None:
    """None if all rows stay, so that what is remembered of the task itself serves again."""
    if not isinstance(problem := task.problem, RowProblem):
        return None
    radius = min(2 * consensus.noise_bound, _WIDEST_REPEAT * problem.scale)
    # Any direction will do that no wall or floor lies across.
    positions = problem.positions()
    ranks = np.arange(1, positions.shape[1] + 1)
    depths = np.einsum('ni,i->n', positions, np.sqrt(ranks / ranks.sum()))
    order = np.argsort(depths)
    kept = task.known.copy()
    for side in (order[consensus.inliers[order]], order[~consensus.inliers[order]]):
        kept[side[_spaced(positions[side], depths[side], radius)]] = True
    return None if kept.all() else task.subset(kept)


@kernel
def _spaced(rows: np.ndarray, depths: np.ndarray, radius: float) -> np.ndarray:
    """Each row that is beyond the radius from all those taken before it. Rows come sorted by depth."""
    taken, count = np.empty(len(rows), np.int64), 0
    for i in range(len(rows)):
        alone, earlier = True, count - 1
        while alone and earlier >= 0 and depths[i] - depths[taken[earlier]] <= radius:
            squared = 0.0
            for axis in range(rows.shape[1]):
                squared += (rows[i, axis] - rows[taken[earlier], axis]) ** 2
            alone, earlier = squared > radius**2, earlier - 1
        taken[count] = i
        count += alone
    return taken[:count]
