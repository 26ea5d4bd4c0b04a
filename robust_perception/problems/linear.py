"""Linear regression."""

from functools import cached_property

import numpy as np

from robust_perception.compiled import vectorised
from robust_perception.errors import InputError
from robust_perception.problems.descent import Descending
from robust_perception.problems.rows import tame

# A b counts towards the scale as at most this many median deviations, so a few wild ones cannot inflate it.
_WILDEST = 100.0
_LEAST_SINGULAR_VALUE = 1e-10


class Linear(Descending):
    """a . x = b. The residual is already linear, so the descent only removes the first solve's rounding."""

    columns = 'a1 ... an b'
    unit = ''
    residual_dims = 1
    closed_form = True

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.design, self.values = np.ascontiguousarray(rows[:, :-1]), rows[:, -1]
        self.parameter_count, self.scale = self.design.shape[1], _scatter(self.values)

    @classmethod
    def checked(cls, table: np.ndarray) -> np.ndarray:
        if table.shape == (0,):
            return table.reshape(0, 2)
        if table.ndim != 2 or table.shape[1] < 2:
            raise InputError(f'rows must have shape (N, n + 1) with columns {cls.columns}, not {table.shape}')
        return table

    def guess(self, weights: np.ndarray) -> np.ndarray:
        used = weights > 0
        roots = np.sqrt(weights[used])
        system = self._normalised[used] * roots[:, None]
        return np.linalg.lstsq(system, self.values[used] * roots, rcond=None)[0] @ self.whitening

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = np.einsum('ni,i->n', rows[:, :-1], model) - rows[:, -1]
        return errors[:, None], np.einsum('ni,ji->nj', rows[:, :-1], self.whitening, order='C')[:, None]

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return model + step @ self.whitening

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.abs(np.einsum('ni,i->n', self.design, model) - self.values)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        systems = self._normalised[samples]
        regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.linalg.solve(systems[regular], self.values[samples[regular], None])
        return solutions[..., 0] @ self.whitening

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(np.ascontiguousarray(models), self.by_column)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        if not self.values.any():
            return 'all have b = 0, which x = 0 fits: fix one unknown and move its column to b'
        values = np.linalg.svd(_unit_columns(self.design[inliers])[0], compute_uv=False)
        rank = np.count_nonzero(values > _LEAST_SINGULAR_VALUE * values[0])
        return f'fix only {rank} of {self.parameter_count} unknowns' if rank < self.parameter_count else None

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.whitening.T @ self.step_covariance(model, weights) @ self.whitening

    def positions(self) -> np.ndarray:
        return np.column_stack([self._normalised * (self.scale * np.sqrt(self.size)), self.values])

    @cached_property
    def whitening(self) -> np.ndarray:
        """Its rows combine the design's columns into orthonormal ones."""
        design, lengths = _unit_columns(self.design[tame(self.design)])
        _, values, axes = np.linalg.svd(
            np.vstack([design, np.zeros((len(lengths),) * 2)]), full_matrices=False
        )
        return axes / lengths / np.maximum(values, _LEAST_SINGULAR_VALUE)[:, None]

    @cached_property
    def _normalised(self) -> np.ndarray:
        return np.einsum('ni,ji->nj', self.design, self.whitening)


@vectorised
def _residual_table(models: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table, errors = np.empty((len(models), columns.shape[1]), np.float32), np.empty(columns.shape[1])
    for m in range(len(models)):
        for i in range(len(errors)):
            errors[i] = columns[-1, i]
        for a in range(models.shape[1]):
            unknown = models[m, a]
            for i in range(len(errors)):
                errors[i] -= unknown * columns[a, i]
        for i in range(len(errors)):
            table[m, i] = errors[i] ** 2
    return table


def _unit_columns(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    return design / lengths, lengths


def _scatter(values: np.ndarray) -> float:
    """How far a wrong b scatters. Where all are equal, as in a . x = 1, that is their size."""
    if not len(values):
        return 0.0
    deviations = np.abs(values - np.median(values))
    widest = _WILDEST * np.median(deviations) or np.inf
    return float(np.sqrt(np.mean(np.minimum(deviations, widest) ** 2)) or abs(values[0]))
