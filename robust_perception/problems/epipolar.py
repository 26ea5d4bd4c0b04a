"""What the fundamental and essential matrices share: Sampson's distance from x2' F x1 = 0."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.problems.algebra import applied, between, entries_of
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.least_squares import least_vectors


class Epipolar(ImageMatches):
    residual_dims = 1
    has_leverage_points = True  # A wrong match far along its epipolar line holds a wrong epipole in place.

    @abstractmethod
    def matrices(self, models: np.ndarray) -> np.ndarray:
        """The fundamental matrix, in pixels, of one model or of each in a stack."""

    def in_pixels(self, normalised: np.ndarray) -> np.ndarray:
        """Of one matrix, or of each in a stack."""
        stack = np.ascontiguousarray(normalised).reshape(-1, 3, 3)
        left, right = self._to_pixels
        return between(left, stack, right).reshape(normalised.shape)

    @cached_property
    def _to_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.normalisers[1].T.copy(), self.normalisers[0]

    def equations(self, chosen: np.ndarray | slice) -> np.ndarray:
        """The constraints, as (n, 1, 9) coefficients of the normalised matrix."""
        first, second = self.normalised[chosen].transpose(1, 0, 2)
        return (second[:, :, None] * first[:, None]).reshape(-1, 1, 9)

    def algebraic_solutions(self, weights: np.ndarray) -> np.ndarray:
        """Normalised matrices as rows of nine, orthonormal, the one with the least algebraic error first."""
        return least_vectors(self.equations(weights > 0), weights[weights > 0])

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(self.matrices(models), self.by_column)


@kernel
def fill_equations(points: np.ndarray, sample: np.ndarray, equations: np.ndarray) -> None:
    """The epipolar constraints of a sample, on the nine entries of a matrix."""
    for i in range(len(equations)):
        for a in range(3):
            for b in range(3):
                equations[i, 3 * a + b] = points[sample[i], 1, a] * points[sample[i], 0, b]


@inlined
def _constraint(f: tuple[float, ...], x1: float, y1: float, x2: float, y2: float) -> tuple[float, ...]:
    """x2' F x1, and its gradient in (x1, y1, x2, y2)."""
    a, b, c = applied(f, x1, y1)
    return a * x2 + b * y2 + c, f[0] * x2 + f[3] * y2 + f[6], f[1] * x2 + f[4] * y2 + f[7], a, b


@vectorised
def _residual_table(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table = np.empty((len(matrices), columns.shape[1]), np.float32)
    for m in range(len(matrices)):
        f = entries_of(matrices[m])
        for i in range(columns.shape[1]):
            value, a, b, c, d = _constraint(f, columns[0, i], columns[1, i], columns[2, i], columns[3, i])
            table[m, i] = value**2 / (a**2 + b**2 + c**2 + d**2)
    return table


@vectorised
def sampson_errors(
    matrix: np.ndarray, rows: np.ndarray, tangents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """And their derivatives, given those of the matrix as (p, 3, 3)."""
    errors, jacobians = np.empty((len(rows), 1)), np.empty((len(rows), 1, len(tangents)))
    f, flat = entries_of(matrix), tangents.reshape(-1, 9)
    for i in range(len(rows)):
        x1, y1, x2, y2 = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        value, a, b, c, d = _constraint(f, x1, y1, x2, y2)
        factor = 1 / np.sqrt(a**2 + b**2 + c**2 + d**2 + 1e-300)
        errors[i, 0], shift = value * factor, value * factor**2
        u1, v1, u2, v2 = shift * a, shift * b, x2 - shift * c, y2 - shift * d
        by_entry = (
            u2 * x1 - x2 * u1, u2 * y1 - x2 * v1, u2, v2 * x1 - y2 * u1, v2 * y1 - y2 * v1, v2,
            x1 - u1, y1 - v1, 1.0,
        )  # fmt: skip
        for p in range(len(tangents)):
            total = 0.0
            for entry in range(9):
                total += by_entry[entry] * flat[p, entry]
            jacobians[i, 0, p] = factor * total
    return errors, jacobians
