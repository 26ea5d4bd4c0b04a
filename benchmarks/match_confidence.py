"""Whether `fit` is as sure as it should be: its covariance against its errors, and its verdict on noise."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtr

import robust_perception as rp
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import PINHOLE, RECIPES, simulated_matches

WITH_COVARIANCE = tuple(name for name, kind in MODELS.items() if hasattr(kind, 'covariance'))
_RUNS, _NOISE_INPUTS = 500, 1000
_LEAST_COVERED, _MOST_COVERED, _MOST_ALARMS = 0.90, 0.99, 1
_FEW_TRUE = 25


class Run(NamedTuple):
    true_matches: int
    quantile: float
    """The share of the published distribution that is nearer than the truth. NaN after a refusal."""


def scene_run(model: str, seed: int, most_rows: int = 1000) -> Run:
    """From 15 rows up, a fifth to five times the usual noise, and up to 70 % false matches."""
    random = np.random.default_rng([seed, 0])
    count, noise_factor = round(log_uniform(random, 15, most_rows)), log_uniform(random, 0.2, 5)
    rows, truth, true = simulated_matches(model, random, count, random.uniform(0, 0.7), noise_factor)
    estimate = rp.fit(model, rows, intrinsics=PINHOLE.matrix)
    if estimate.covariance is None:
        return Run(int(true.sum()), np.nan)
    squares, freedoms = squared_deviations(model, estimate, truth)
    return Run(int(true.sum()), float(chdtr(freedoms, squares)))


def squared_deviations(model: str, estimate: rp.Estimate, truth: np.ndarray) -> tuple[float, int]:
    """The truth's squared Mahalanobis distance, and its degrees of freedom."""
    error, covariance = _error(model, estimate, truth), estimate.covariance
    # The directions that the model holds fixed have no variance, and are no part of the region.
    freedoms = MODELS[model].parameter_count if model != 'linear' else len(truth)
    variances, axes = (each[..., -freedoms:] for each in np.linalg.eigh(covariance))
    return float(np.sum((error @ axes) ** 2 / np.maximum(variances, 1e-100))), freedoms


def _error(model: str, estimate: rp.Estimate, truth: np.ndarray) -> np.ndarray:
    """In the coordinates of the covariance, as docs/models.md gives them."""
    found, details = estimate.model, estimate.details
    assert found is not None
    if truth.ndim == 1:
        return truth - found
    if model == 'panorama':
        return np.append(_turn(truth, found), PINHOLE.matrix[0, 0] - details['focal_length'])
    if model == 'shape':
        scale = np.linalg.norm(truth[0, :3])
        turn = _turn(truth[:3, :3] / scale, details['rotation'])
        return np.concatenate([truth[:2, 3] - details['shift'], [scale - details['scale']], turn])
    return np.concatenate([truth[:3, 3] - found[:3, 3], _turn(truth[:3, :3], found[:3, :3])])


def _turn(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(truth @ found.T).as_rotvec()


def pure_noise(model: str, seed: int, most_rows: int = 1000) -> np.ndarray:
    """From 8 rows up, mostly few, where luck counts most.

    In turn, what they measure is another row's, uniform, or Gaussian.
    """
    random, measured = np.random.default_rng([seed, 1]), RECIPES[model][1]
    count = round(8 * (most_rows / 8) ** (random.random() ** 2))
    rows = simulated_matches(model, random, count, 1.0).rows
    values = rows[:, measured]
    if seed % 3 == 1:
        values[:] = random.uniform(values.min(axis=0), values.max(axis=0), values.shape)
    elif seed % 3 == 2:
        values[:] = random.normal(values.mean(axis=0), values.std(axis=0), values.shape)
    return rows


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _coverage() -> bool:
    met = True
    print(f'| Model | Answers of {_RUNS} | Inside the 95 % region | With under {_FEW_TRUE} true matches |')
    print('|---' * 4 + '|')
    for model in WITH_COVARIANCE:
        counts, quantiles = np.transpose([scene_run(model, seed) for seed in range(_RUNS)])
        answered, inside = np.isfinite(quantiles), quantiles <= 0.95
        covered, of_few = inside[answered].mean(), inside[answered & (counts < _FEW_TRUE)].mean()
        met &= _LEAST_COVERED <= covered <= _MOST_COVERED
        print(f'| `{model}` | {answered.sum()} | {covered:.1%} | {of_few:.1%} |', flush=True)
    return bool(met)


def _false_alarms() -> bool:
    met = True
    print(f'\n| Model | Called ok of {_NOISE_INPUTS:,} | Median ms to refuse | Slowest | In fit_many |')
    print('|---' * 5 + '|')
    for model in MODELS:
        inputs = [pure_noise(model, seed) for seed in range(_NOISE_INPUTS)]
        many = sum(
            bool(rp.fit_many(model, rows, intrinsics=PINHOLE.matrix, progress=False)) for rows in inputs
        )
        estimates = [rp.fit(model, rows, intrinsics=PINHOLE.matrix) for rows in inputs]
        alarms, times = sum(each.ok for each in estimates), [1000 * each.seconds for each in estimates]
        met &= max(alarms, many) <= _MOST_ALARMS
        print(
            f'| `{model}` | {alarms} | {np.median(times):.0f} | {max(times[1:]):.0f} | {many} |', flush=True
        )
    return met


def main() -> bool:
    return _coverage() & _false_alarms()
