"""A pinhole camera of which nothing is known, to hold against weak perspective."""

from functools import cached_property

import numpy as np

from robust_perception.problems.descent import Descending
from robust_perception.problems.least_squares import least_vectors
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.rows import median, spread


class Projection(Descending, Mismatching):
    """A 3x4 matrix takes (X, Y, Z, 1) to (u, v, 1). The rows come with both sides about their middles."""

    columns = 'u v X Y Z'
    unit = 'px'
    parameter_count = 11
    split = 2
    residual_dims = 2

    @classmethod
    def from_view(cls, rows: np.ndarray, view: np.ndarray) -> tuple['Projection', np.ndarray]:
        """The problem on a user's rows, and in its coordinates the model of `shape`."""
        middle, size = median(rows), spread(rows[:, 2:]) or 1.0
        model = np.array([*view[:2], (0, 0, 0, 1)])
        model[:2, 3] += view[:2, :3] @ middle[2:] - middle[:2]
        model[:2, :3] *= size
        return cls((rows - middle) / (1, 1, size, size, size)), model

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        return float(np.sqrt(2)) * spread(self.rows[:, :2])

    def guess(self, weights: np.ndarray) -> np.ndarray:
        return least_vectors(_equations(self.rows, self.rows[:, :2]), weights)[0].reshape(3, 4)

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen = np.einsum('ij,nj->ni', model[:, :3], rows[:, 2:]) + model[:, 3]
        depths = np.where(seen[:, 2:] == 0, 1e-30, seen[:, 2:])
        pixels = seen[:, :2] / depths
        return pixels - rows[:, :2], _equations(rows, pixels) / depths[:, None]

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return model + step.reshape(3, 4)

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.sqrt(self.residual_table(model[None])[0], dtype=float)

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        seen = np.einsum('mij,jn->min', models[:, :, :3], self.by_column[2:]) + models[:, :, 3:]
        with np.errstate(all='ignore'):
            errors = seen[:, :2] / seen[:, 2:] - self.by_column[:2]
            return np.einsum('min,min->mn', errors, errors).astype(np.float32)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        rows = self.rows[samples.ravel()]
        equations = _equations(rows, rows[:, :2]).reshape(len(samples), 2 * self.sample_size, 12)
        return np.linalg.svd(equations)[2][:, -1].reshape(-1, 3, 4)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        """Only its fit is ever asked for."""
        return None


def _equations(rows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The errors times the depth, as (n, 2, 12) coefficients of the matrix."""
    points, equations = np.insert(rows[:, 2:], 3, 1, axis=1), np.zeros((len(rows), 2, 12))
    equations[:, 0, :4] = equations[:, 1, 4:8] = points
    equations[:, :, 8:] = -pixels[:, :, None] * points[:, None]
    return equations
