"""The rows that are not leverage points, and so cannot pull a model towards themselves."""

import numpy as np

from robust_perception.estimators.significance import scattered_chance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.problems.rows import RowProblem

_CORE_SHARE, _SHRINKING, _STEPS = 0.4, 0.9, 15


@remembered
def without_chance_inliers(task: Task, consensus: Consensus) -> np.ndarray:
    """The inliers, less as many of those that fix the most of the model alone as chance may have supplied.

    Matches on a line leave a rotation free, and some angle of it gathers a wrong match or two. A wrong
    match far along its epipolar line can hold a pose where the true ones would not.
    """
    problem, rows = task.problem, consensus.inliers.nonzero()[0]
    assert isinstance(problem, RowProblem)
    if len(rows) == problem.size:
        return consensus.inliers
    by_chance = problem.by_chance(
        consensus.inliers, scattered_chance(problem, consensus.noise_bound, problem.scale)
    )
    kept, left_out = consensus.inliers.copy(), max(0, min(by_chance, len(rows) - task.fewest))
    kept[rows[(-problem.influence(*consensus)).argsort()[:left_out]]] = False
    return kept | task.known


def concentrated(task: Task, problem: RowProblem) -> np.ndarray:
    """A mask of the rows that fill the smallest ellipsoid, as near as concentration steps find it.

    After Rousseeuw and Van Driessen, A Fast Algorithm for the Minimum Covariance Determinant
    Estimator, 1999, but from all rows instead of from samples.
    """
    usable = task.weights > 0
    positions, core = problem.positions(), usable
    for step in range(1, _STEPS + 1):
        offsets = positions - positions[core].mean(axis=0)
        variances, axes = np.linalg.eigh(np.einsum('ni,nj->ij', offsets[core], offsets[core]))
        variances = np.maximum(variances, 1e-12 * variances[-1] + 1e-100)
        distances = np.sum(np.einsum('ni,ij->nj', offsets, axes) ** 2 / variances, axis=1)
        core = usable & (distances <= np.quantile(distances[usable], max(_CORE_SHARE, _SHRINKING**step)))
    return core
