"""How far each edge is from what the other edges say, and how far it may be."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from robust_perception.compiled import kernel
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.sharing import by_rows
from robust_perception.graph.linear.symmetric import invert_root, solve_in_place


class Scores(NamedTuple):
    misfit: np.ndarray
    """The squared Mahalanobis length of the innovation."""

    sharpness: np.ndarray
    """The logarithm of how much more room a false edge has than a true one."""

    false_misfit: np.ndarray
    """The same as `misfit`, if the edge is false."""

    residual: np.ndarray
    """The length of the edge's own error, were it accepted."""

    peak: np.ndarray
    """The logarithm of a true edge's highest density, per metre and radian."""

    whitening: np.ndarray
    """That of the innovations."""


class Innovations(NamedTuple):
    """In each edge's whitened axes, where its own noise is the identity."""

    values: np.ndarray
    drift: np.ndarray
    """The covariance of what the other edges say."""
    whitening: np.ndarray
    """If it is shorter, the same edges come several times over."""

    def take(self, chosen: np.ndarray) -> 'Innovations':
        return Innovations(*(each[chosen] for each in self))

    def drift_by_axis(self) -> np.ndarray:
        """The variances of the drift, in metres and radians."""
        return _drift_by_axis(self.drift, self.whitening, tuple(range(self.drift.shape[1])))

    def scores(self, scatter: np.ndarray, drift_scale: float = 1.0, own_scale: float = 1.0) -> Scores:
        """`scatter` is a false edge's standard deviation along each axis."""
        rows = self.scores_under(scatter, np.array([[own_scale, drift_scale]]))
        return Scores._make([*(each[0] for each in rows[:-1]), self.whitening])

    def scores_under(self, scatter: np.ndarray, scales: np.ndarray) -> Scores:
        """With a row for each row of `scales`: the factors on the edges' own noise, and on the drift."""
        scores, size, edges = np.empty((5, len(scales), len(self.values))), len(scatter), len(self.whitening)
        cost = 15 * size**2 * scores[0].size // max(edges, 1)
        by_rows(_scores, edges, cost, self, scatter, scales**2, tuple(range(size)), scores)
        return Scores._make([*scores, self.whitening])


@kernel
def _drift_by_axis(drift: np.ndarray, whitening: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    size = len(axes)
    variances = np.zeros((len(drift), size))
    inverse, product = np.zeros((1, size, size)), np.zeros((1, size, size))
    for edge in range(len(drift)):
        # The whitening is upper triangular.
        for b in range(size):
            pivot = 1 / whitening[edge, b, b]
            inverse[0, b, b] = pivot
            for a in range(b):
                total = 0.0
                for k in range(a, b):
                    total -= inverse[0, a, k] * whitening[edge, k, b]
                inverse[0, a, b] = total * pivot
        blocks.multiply(product, 0, inverse, 0, drift, edge)
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += product[0, a, b] * inverse[0, a, b]
            variances[edge, a] = total
    return variances


@kernel
def _scores(
    innovations: Innovations,
    scatter: np.ndarray,
    variances: np.ndarray,
    axes: tuple[int, ...],
    scores: np.ndarray,
    start: int,
    stop: int,
) -> None:
    values, drift, whitening = innovations
    size = len(axes)
    wide, matrix, vector = np.zeros((size, size)), np.zeros((size + 1, size)), np.zeros(size)
    for first in range(uint64(start), uint64(stop)):
        unit = 1.0
        for a in range(size):
            unit *= whitening[first, a, a]
            for b in range(size):
                total = 0.0
                for k in range(size):
                    total += whitening[first, a, k] * whitening[first, b, k] * scatter[k] ** 2
                wide[a, b] = total
        for edge in range(first, uint64(len(values)), uint64(len(whitening))):
            for trial in range(len(variances)):
                own, spread, room = variances[trial, 0], variances[trial, 1], 1.0
                for false in range(2):
                    for a in range(size):
                        vector[a] = values[edge, a]
                        for b in range(size):
                            matrix[a, b] = spread * drift[edge, a, b] + false * wide[a, b]
                        matrix[a, a] += own
                    room = solve_in_place(matrix, vector, axes) / room
                    misfit, residual = 0.0, 0.0
                    for a in range(size):
                        misfit += vector[a] * values[edge, a]
                        residual += vector[a] ** 2
                    scores[2 * false, trial, edge] = misfit
                    scores[3 - 2 * false, trial, edge] = np.log(room) if false else np.sqrt(own * residual)
                    if not false:
                        scores[4, trial, edge] = np.log(unit / room)


@kernel
def miss_parts(
    innovations: Innovations, rows: np.ndarray, scatter: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """If these edges are near misses: by axis, each one's squared miss in units of `scatter`, and the share
    of that which is known, since the rest of an innovation is drift. And then their `false_misfit`.
    """
    values, drift, whitening = innovations
    size = len(scatter)
    squares, known, misfits = np.zeros((len(rows), size)), np.zeros((len(rows), size)), np.zeros(len(rows))
    total, roots = np.zeros((1, size, size)), np.zeros((1, size, size))
    value, diagonal = np.zeros((1, size, 1)), np.zeros((1, size))
    for row in range(len(rows)):
        edge = rows[row]
        for a in range(size):
            value[0, a, 0] = values[edge, a]
            for b in range(size):
                total[0, a, b], roots[0, b, a] = drift[edge, a, b], whitening[edge, a, b] * scatter[b]
        blocks.add_transposed(total, 0, roots, 0, roots, 0)
        for a in range(size):
            # With the loop's own noise, and enough more that rounding leaves no matrix singular.
            total[0, a, a] = diagonal[0, a] = total[0, a, a] * (1 + 1e-12) + 1
            for b in range(a):
                roots[0, a, b], roots[0, b, a] = roots[0, b, a], roots[0, a, b]
        invert_root(total, int64(0), diagonal, int64(0))
        blocks.multiply(roots, 0, total, 0, roots, 0)
        blocks.multiply(value, 0, total, 0, value, 0)
        for a in range(size):
            miss = 0.0
            for b in range(size):
                miss += roots[0, b, a] * value[0, b, 0]
                known[row, a] += roots[0, b, a] ** 2
            squares[row, a] = miss**2
            misfits[row] += value[0, a, 0] ** 2
    return squares, known, misfits
