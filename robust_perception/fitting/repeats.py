"""A repeated match is no new evidence, yet a heap of them outvotes the true ones."""

from dataclasses import replace

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.point_matches import PointMatches

# However wide the bound, matches farther apart than this share of the scale are independent.
_WIDEST_REPEAT = 0.02


def without_repeats(task: Task) -> Task:
    """Each distinct match once, sorted, so that the order of the rows cannot change the answer."""
    problem = task.problem
    if not isinstance(problem, PointMatches) or problem.size == 0:
        return task
    order = np.lexsort([task.weights, *problem.rows.T])
    rows = problem.rows[order]
    firsts = np.flatnonzero(np.append(True, np.any(rows[1:] != rows[:-1], axis=1)))
    weights, known = (np.maximum.reduceat(each[order], firsts) for each in (task.weights, task.known))
    return replace(task, problem=type(problem)(rows[firsts]), weights=weights, known=known)


def without_near_repeats(task: Task, consensus: Consensus) -> Task:
    """One match from each clump that the noise cannot tell apart. Neighbours tend to be wrong together."""
    problem = task.problem
    if not isinstance(problem, PointMatches):
        return task
    radius = min(2 * consensus.noise_bound, _WIDEST_REPEAT * problem.scale)
    # Any direction will do that no wall or floor lies across.
    direction = np.sqrt(np.arange(1, 7) / 21)
    depths = np.einsum('ni,i->n', problem.rows, direction)
    order = np.argsort(depths)
    kept = task.known.copy()
    for side in (order[consensus.inliers[order]], order[~consensus.inliers[order]]):
        kept[side[_spaced(problem.rows[side], depths[side], radius)]] = True
    thinned = type(problem)(problem.rows[kept])
    thinned.scale = problem.scale
    return replace(task, problem=thinned, weights=task.weights[kept], known=task.known[kept])


@kernel
def _spaced(rows: np.ndarray, depths: np.ndarray, radius: float) -> np.ndarray:
    """Each row that is beyond the radius from all those taken before it. Rows come sorted by depth."""
    taken, count = np.empty(len(rows), np.int64), 0
    for i in range(len(rows)):
        alone, earlier = True, count - 1
        while alone and earlier >= 0 and depths[i] - depths[taken[earlier]] <= radius:
            squared = 0.0
            for axis in range(6):
                squared += (rows[i, axis] - rows[taken[earlier], axis]) ** 2
            alone, earlier = squared > radius**2, earlier - 1
        taken[count] = i
        count += alone
    return taken[:count]
