"""Small random cases, and their maximum consensus by enumeration. Shares no code with tree search."""

from itertools import combinations, product

import numpy as np
from scipy.optimize import nnls

from robust_perception.simulation.matches import simulated_matches

MODELS = ('linear', 'fundamental', 'homography', 'triangulation')
_ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)
# The fewest and the most rows, the noise that is added, and the bound.
_CASES = {
    'linear': (7, 14, 0.1, 0.1),
    'fundamental': (11, 14, 3.0, 0.02),
    'homography': (7, 10, 3.0, 3.0),
    'triangulation': (5, 10, 3.0, 3.0),
}


def small_case(model: str, seed: int) -> tuple[np.ndarray, float]:
    """Rows with noise as large as the bound, so that many sets nearly fit. Every third has repeats."""
    random, (fewest, most, noise, bound) = np.random.default_rng(seed), _CASES[model]
    rows = simulated_matches(model, random, random.integers(fewest, most), random.uniform(0, 0.4)).rows
    rows[:, :2] += random.normal(0, noise, (len(rows), 2))
    return np.vstack([rows, rows[random.integers(0, len(rows), 2 * (seed % 3 == 0))]]), bound


def grid_case(seed: int) -> np.ndarray:
    """Linear rows of small integers for a bound of 1: ties, repeats and dependent rows abound."""
    random = np.random.default_rng(seed)
    count, dims = random.integers(6, 14), random.integers(1, 4)
    design = random.integers(-2, 3, (count, dims)) * (random.random((count, dims)) < random.uniform(0.4, 1.2))
    design[:, 0] = 1 if seed % 2 else design[:, 0]
    return np.column_stack([design, random.integers(-4, 5, count)]).astype(float)


def by_vertices(rows: np.ndarray, bound: float) -> int:
    """Tries every linear model that has as many rows on their bound as the rank allows."""
    design, values = rows[:, :-1], rows[:, -1]
    if not (rank := np.linalg.matrix_rank(design)):
        return int(np.sum(np.abs(values) <= bound))
    subsets = np.array(list(combinations(range(len(rows)), rank)))
    sides = values[subsets, None] + bound * np.array(list(product((-1, 1), repeat=rank))).T
    errors = design @ np.linalg.pinv(design[subsets], 1e-10) @ sides - values[:, None]
    return int((np.abs(errors) <= bound + 1e-9).sum(axis=1).max())


def by_subsets(model: str, rows: np.ndarray, bound: float) -> int:
    """The largest subset for which a model is found, and checked against the residual itself."""
    errors, depths = _linear_terms(model, rows)
    turns = np.array([np.cos(_ANGLES), np.sin(_ANGLES)]).T if errors.shape[1] == 2 else np.array([[1], [-1]])
    inscribed = np.cos(_ANGLES[1] / 2) if errors.shape[1] == 2 else 1.0
    planes = turns @ errors / bound - (1 - 1e-6) * inscribed * depths[:, None]
    planes[:, :, -1] += 1e-6  # Keeps the depths from 0.
    for size in range(len(rows), 0, -1):
        for subset in map(list, combinations(range(len(rows)), size)):
            # Lawson and Hanson's least distance programming.
            system, last = planes[subset].reshape(-1, planes.shape[2]).T, np.eye(planes.shape[2])[-1]
            point = last - system @ nnls(system, last, maxiter=10_000)[0]
            if point[-1] > 0:
                lengths, reach = np.linalg.norm(errors @ point, axis=1), bound * depths @ point
                if np.all(((lengths <= reach) & (reach > 0))[subset]):
                    return size
    return 0


def inliers_of(model: str, rows: np.ndarray, found: np.ndarray, bound: float) -> np.ndarray:
    """Of a model in the form that `fit` returns."""
    if model in ('homography', 'fundamental'):
        first, second = _normaliser(rows[:, :2]), _normaliser(rows[:, 2:])
        found = (second if model == 'homography' else np.linalg.inv(second).T) @ found @ np.linalg.inv(first)
        fixed = 8 if model == 'homography' else 7
        found = np.delete(found.ravel() / found.flat[fixed], fixed)
    errors, depths = (each @ np.append(found, 1) for each in _linear_terms(model, rows))
    return (np.linalg.norm(errors, axis=1) <= bound * depths) & (depths > 0)


def linearised(matches: np.ndarray) -> np.ndarray:
    """The fundamental matrix's equations, as rows for `linear`."""
    (x, y, one), (u, v, _) = _normalised(matches[:, :2]), _normalised(matches[:, 2:])
    return np.column_stack([u * x, u * y, u, v * x, v * y, v, x, one, -y])


def _linear_terms(model: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's errors and its depth, as linear functions of the unknowns and 1."""
    if model == 'triangulation':
        depths = rows[:, 10:]
        errors = [rows[:, 2:6] - rows[:, :1] * depths, rows[:, 6:10] - rows[:, 1:2] * depths]
        return np.stack(errors, axis=1), depths
    if model == 'homography':
        p, (u, v, _) = _normalised(rows[:, :2]).T, _normalised(rows[:, 2:])[:, :, None]
        errors = [np.hstack([p, 0 * p, -u * p]), np.hstack([0 * p, p, -v * p])]
        return np.stack(errors, axis=1) / _normaliser(rows[:, 2:])[0, 0], np.hstack([0 * p, 0 * p, p])
    rows = linearised(rows) if model == 'fundamental' else rows
    last = np.eye(rows.shape[1])[-1]
    return (rows * (1 - 2 * last))[:, None], np.tile(last, (len(rows), 1))


def _normaliser(pixels: np.ndarray) -> np.ndarray:
    x, y = pixels.mean(axis=0)
    size = np.hypot(pixels[:, 0] - x, pixels[:, 1] - y).mean() / np.sqrt(2)
    return np.array([[1, 0, -x], [0, 1, -y], [0, 0, size]]) / size


def _normalised(pixels: np.ndarray) -> np.ndarray:
    return _normaliser(pixels) @ np.vstack([pixels.T, np.ones(len(pixels))])
