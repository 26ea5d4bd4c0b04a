"""`gtm`'s optimum and its certificate against dense grids, whose best points are polished by Nelder-Mead."""

from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.fitting.gtm_method import gtm
from robust_perception.problems.catalogue import make_problem
from robust_perception.problems.panorama import panorama_model
from robust_perception.problems.planar_motion import planar_pose
from robust_perception.simulation.matches import PINHOLE, simulated_matches

_CASES, _ROWS, _POINTS, _POLISHED = 20, 24, 20_000, 10
# Each model's bound, the grid's middle and half-widths, and the model at a grid point.
_GRIDS = {
    'linear': (0.3, np.zeros(3), np.full(3, 6.0), lambda x: x),
    'planar_motion': (8.0, np.zeros(2), np.full(2, np.pi), lambda x: planar_pose(*x)),
    'panorama': (
        25.0,
        np.array([0, 0, 0, 6.5]),
        np.array([0.7, 0.7, 0.7, 1.2]),
        lambda x: panorama_model(Rotation.from_rotvec(x[:3]).as_matrix(), np.exp(x[3])),
    ),
}


def agrees_with_grids() -> bool:
    print(f'| Model | Proved, of {_CASES} | Contradicted | Loss less that of the grid: median | Largest |')
    print('|---' * 5 + '|')
    met = True
    for model in _GRIDS:
        cases = np.array([_case(model, seed) for seed in range(_CASES)])
        (proved, gaps, excess), rounding = cases.T, 1e-5
        contradicted = np.count_nonzero(excess > gaps + rounding)
        print(
            f'| {model} | {proved.sum():.0f} | {contradicted} '
            f'| {np.median(excess):.4f} | {excess.max():.4f} |'
        )
        met &= bool(proved.all()) and not contradicted
    print()
    return met


def _case(model: str, seed: int) -> tuple[bool, float, float]:
    """Whether it was proved, its gap, and its loss less the grid's, in units of one outlier's."""
    bound, middle, half, model_at = _GRIDS[model]
    rows = simulated_matches(model, np.random.default_rng(seed), _ROWS, 0.4).rows
    problem = make_problem(model, rows, PINHOLE.matrix, False)
    task = Task.plain(problem, (bound, bound), Deadline())
    found = gtm(task)

    def loss(each: np.ndarray) -> float:
        return float(np.fmin(problem.residuals(each) / bound, 1).sum())

    side = round(_POINTS ** (1 / len(half)))
    grid = middle + half * np.array(list(product(np.linspace(-1, 1, side), repeat=len(half))))
    least = min(
        minimize(lambda x: loss(model_at(x)), start, method='Nelder-Mead').fun
        for start in sorted(grid, key=lambda x: loss(model_at(x)))[:_POLISHED]
    )
    return found.certified, found.gap, loss(found.consensus.model) - least
