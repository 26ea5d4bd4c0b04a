"""What the fundamental and essential matrices share: Sampson's distance from x2' F x1 = 0."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.problems.algebra import applied, between, entries_of, null_spaces
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.least_squares import errors_and_jacobians, least_vectors


class Epipolar(ImageMatches):
    residual_dims = 1
    has_leverage_points = True  # A wrong match far along its epipolar line holds a wrong epipole in place.

    @abstractmethod
    def matrices(self, models: np.ndarray) -> np.ndarray:
        """The fundamental matrix, in pixels, of one model or of each in a stack."""

    @abstractmethod
    def terms(self, model: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """By `sampson_terms`."""

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return errors_and_jacobians(self.terms(model, rows, np.ones(len(rows))))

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

    def sample_solutions(self, samples: np.ndarray) -> np.ndarray:
        """The normalised matrices that meet each sample's constraints, as orthonormal bases (n, b, 9)."""
        return null_spaces(_sample_equations(self.normalised, samples)).transpose(2, 0, 1).copy()

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return sampson_squares(self.matrices(models), self.by_column)


@kernel
def _sample_equations(points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    count, size = samples.shape
    equations = np.empty((size, 9, count))
    for i in range(size):
        for s in range(count):
            row = np.uint64(samples[s, i])
            for a in range(3):
                for b in range(3):
                    equations[i, 3 * a + b, s] = points[row, 1, a] * points[row, 0, b]
    return equations


@inlined
def _constraint(f: tuple[float, ...], x1: float, y1: float, x2: float, y2: float) -> tuple[float, ...]:
    """x2' F x1, and its gradient in (x1, y1, x2, y2)."""
    a, b, c = applied(f, x1, y1)
    return a * x2 + b * y2 + c, f[0] * x2 + f[3] * y2 + f[6], f[1] * x2 + f[4] * y2 + f[7], a, b


@vectorised
def sampson_squares(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table = np.empty((len(matrices), columns.shape[1]), np.float32)
    for m in range(len(matrices)):
        f = entries_of(matrices[m])
        for i in range(columns.shape[1]):
            value, a, b, c, d = _constraint(f, columns[0, i], columns[1, i], columns[2, i], columns[3, i])
            table[m, i] = value**2 / (a**2 + b**2 + c**2 + d**2)
    return table


@vectorised
def sampson_terms(
    matrix: np.ndarray, tangents: np.ndarray, rows: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """The tangents are the derivatives of the matrix along a step, as (p, 3, 3)."""
    terms, by_entry = np.empty((len(tangents) + 1, 1, len(rows))), np.empty((9, len(rows)))
    f = entries_of(matrix)
    for i in range(len(rows)):
        x1, y1, x2, y2 = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        value, a, b, c, d = _constraint(f, x1, y1, x2, y2)
        squares = a**2 + b**2 + c**2 + d**2 + 1e-300
        factor, shift = factors[i] / np.sqrt(squares), value / squares
        terms[-1, 0, i] = value * factor
        first, second = (x1, y1, 1.0), (x2, y2, 1.0)
        nearest, moves = (x2 - shift * c, y2 - shift * d, 1.0), (shift * a, shift * b, 0.0)
        for j in range(3):
            for k in range(3):
                by_entry[3 * j + k, i] = factor * (nearest[j] * first[k] - second[j] * moves[k])
    for p in range(len(tangents)):
        t = entries_of(tangents[p])
        for i in range(len(rows)):
            total = 0.0
            for entry in range(9):
                total += t[entry] * by_entry[entry, i]
            terms[p, 0, i] = total
    return terms
