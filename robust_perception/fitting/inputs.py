"""Checks on the arguments of `fit`."""

from operator import length_hint
from typing import Any

import numpy as np

from robust_perception.arrays import as_direction, as_numbers, as_table, finite_rows
from robust_perception.errors import InputError
from robust_perception.estimate import Estimate
from robust_perception.fitting.pairs import paired
from robust_perception.geometry.poses import UP
from robust_perception.limits import check_count
from robust_perception.problems.catalogue import MODELS
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.primitives import KINDS
from robust_perception.problems.protocol import Problem
from robust_perception.settings import unknown_name

# A sigma beyond this many times the upper decile is taken as that, or its row would agree with any model.
_WIDEST_SIGMA = 10.0


def table_of(model: str, rows: Any) -> np.ndarray:
    """Rows as one table, or for matched points as their two sides."""
    if model not in MODELS:
        raise InputError(unknown_name('model', model, MODELS))
    kind = MODELS[model]
    names = kind.columns.split()
    if names[-1] in ('y2', 'z2', 'Z') and (table := paired(rows, names)) is not None:
        return table
    check_count('the input', length_hint(rows), 'matches')  # Before anything is copied.
    if names[-1] == 'kind':
        rows = _with_numbered_kinds(rows)
    return kind.checked(as_numbers('rows', rows) if '...' in names else as_table('rows', rows, kind.columns))


def _with_numbered_kinds(rows: Any) -> Any:
    if isinstance(rows, np.ndarray) and rows.dtype.kind not in 'OU':
        return rows
    try:
        return [[*row[:-1], KINDS.get(row[-1], row[-1])] for row in rows]
    except (TypeError, IndexError):  # No table, which the next step reports.
        return rows


def weights_of(values: Any, count: int) -> np.ndarray:
    if values is None:
        return np.ones(count)
    weights = _one_a_row('weights', values, count)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError('weights must be finite and not negative')
    return weights / (weights.max(initial=0.0) or 1.0)


def sigma_of(values: Any, count: int) -> tuple[np.ndarray, float]:
    """Each row's sigma as a multiple of a typical one, and that one. NaN marks a row with no finite sigma."""
    if values is None:
        return np.ones(count), 1.0
    sigma = _one_a_row('sigma', values, count)
    if np.any(sigma <= 0):
        raise InputError(f'sigma must be positive, but that of row {np.argmax(sigma <= 0)} is not')
    finite = finite_rows(sigma[:, None])
    if not finite.any():
        return np.full(count, np.nan), 1.0
    sigma = np.minimum(np.where(finite, sigma, np.nan), _WIDEST_SIGMA * np.quantile(sigma[finite], 0.9))
    typical = float(np.sqrt(np.mean(sigma[finite] ** 2)))
    return sigma / typical, typical


def scores_of(values: Any, count: int) -> np.ndarray:
    """A row with NaN for a score comes last."""
    scores = _one_a_row('scores', values, count)
    return np.where(np.isnan(scores), -np.inf, scores)


def ups_of(model: Any, source_up: Any, target_up: Any) -> np.ndarray | None:
    """The unit vectors against gravity in the world and in the camera."""
    if source_up is None and target_up is None:
        return None
    if not isinstance(model, str) or model != 'absolute_pose':
        raise InputError("source_up and target_up apply only to the model 'absolute_pose'")
    if target_up is None:
        raise InputError("source_up needs target_up, which points against gravity in the camera's frame")
    source_up = UP if source_up is None else source_up
    return np.array([as_direction('source_up', source_up), as_direction('target_up', target_up)])


def _one_a_row(name: str, values: Any, count: int) -> np.ndarray:
    numbers = as_numbers(name, values)
    if numbers.shape != (count,):
        raise InputError(f'{name} must have shape ({count},), one a measurement, not {numbers.shape}')
    return numbers


def initial_model(initial: Any, method: str, problem: Problem) -> np.ndarray | None:
    if initial is None:
        return None
    if method not in ('ibco', 'tree_search'):
        raise InputError(f'only ibco and tree_search take an initial model, not {method}')
    if isinstance(initial, Estimate) and initial.model is None:
        raise InputError(f'initial is an estimate with no model: {initial.reason}')
    model = as_numbers('initial', initial.model if isinstance(initial, Estimate) else initial)
    shape = (3, 3) if isinstance(problem, ImageMatches) else (problem.parameter_count,)
    if model.shape != shape:
        raise InputError(f'initial must have the shape of the model, {shape}, not {model.shape}')
    if not np.isfinite(model).all() or (model.ndim == 2 and not model.any()):
        raise InputError('initial must be finite and, if it is a matrix, not zero')
    return np.array(model, order='C')


def known_mask(values: Any, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    try:
        if values is not None and len(values):
            mask[np.asarray(values)] = True
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f'known_inliers must be a mask or row numbers for {count} rows: {error}') from None
    return mask
