"""How far each edge is from what the other edges say, and how far it may be."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel


class Scores(NamedTuple):
    misfit: np.ndarray
    """The squared Mahalanobis length of the innovation."""

    sharpness: np.ndarray
    """The logarithm of how much more room a false edge has than a true one."""

    nearness: np.ndarray
    """From 0 to 1: whether a false edge with this innovation is one of those that could pass for true."""

    residual: np.ndarray
    """The length of the edge's own error, were it accepted."""


class Innovations(NamedTuple):
    """In each edge's whitened axes, where its own noise is the identity."""

    values: np.ndarray
    drift: np.ndarray
    """The covariance of what the other edges say."""
    whitening: np.ndarray

    def take(self, chosen: np.ndarray) -> 'Innovations':
        return Innovations(*(each[chosen] for each in self))

    def scores(self, scatter: np.ndarray, drift_scale: float = 1.0, own_scale: float = 1.0) -> Scores:
        """`scatter` is a false edge's standard deviation along each axis."""
        return Scores(*_scores(*self, scatter, drift_scale**2, own_scale**2))


@kernel
def _scores(
    values: np.ndarray,
    drift: np.ndarray,
    whitening: np.ndarray,
    scatter: np.ndarray,
    spread: float,
    own: float,
) -> np.ndarray:
    count, size = values.shape
    scores, matrix, vector = np.zeros((4, count)), np.zeros((size, size)), np.zeros(size)
    for edge in range(count):
        for false in range(2):
            for a in range(size):
                vector[a] = values[edge, a]
                for b in range(a + 1):
                    matrix[a, b] = spread * drift[edge, a, b] + own * (a == b)
                    for k in range(a, size * false):
                        matrix[a, b] += whitening[edge, a, k] * whitening[edge, b, k] * scatter[k] ** 2
            volume = solve_in_place(matrix, vector)
            misfit, residual = 0.0, 0.0
            for a in range(size):
                misfit += vector[a] * values[edge, a]
                residual += own * vector[a] ** 2
            if false:
                scores[1, edge] += np.log(volume)
                scores[2, edge] = np.exp(-misfit / 2)
            else:
                scores[0, edge], scores[1, edge], scores[3, edge] = misfit, -np.log(volume), np.sqrt(residual)
    return scores


@kernel
def solve_in_place(matrix: np.ndarray, vector: np.ndarray) -> float:
    """By Cholesky of the lower triangle, which it overwrites. Returns the root of the determinant."""
    size, volume = len(vector), 1.0
    for a in range(size):
        for b in range(a + 1):
            total = matrix[a, b]
            for k in range(b):
                total -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = total / matrix[b, b] if b < a else np.sqrt(max(total, 1e-15 * matrix[a, a]))
        for k in range(a):
            vector[a] -= matrix[a, k] * vector[k]
        vector[a] /= matrix[a, a]
        volume *= matrix[a, a]
    for a in range(size - 1, -1, -1):
        for k in range(a + 1, size):
            vector[a] -= matrix[k, a] * vector[k]
        vector[a] /= matrix[a, a]
    return volume
