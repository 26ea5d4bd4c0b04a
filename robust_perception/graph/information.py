"""Stated uncertainties, made usable."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel

# Where no edge states anything: 0.1 m and 0.02 rad.
_DEFAULT = np.array([100.0, 100.0, 100.0, 2500.0, 2500.0, 2500.0])
# Stated information outside this range stands for "unknown" or "exact".
_LEAST, _MOST = 1e-30, 1e30
_LEAST_PIVOT = 1e-13
UNSTATED = -_LEAST
"""On the diagonal: this axis was measured, with unknown noise. To other programs it is as good as zero."""
# As shares of an edge's firmest information: that of a direction which it did not measure, and what a
# file's six digits may leave of a zero.
_WEAK, _ROUNDING = 1e-10, 1e-5
# The first of those for odometry, which has to hold the poses together.
_WEAK_STEP = 1e-4
# A deviation of 100 radians.
_TOKEN = 1e-4


class Weights(NamedTuple):
    whitening: np.ndarray
    """Upper triangular roots of the information."""
    repaired: np.ndarray
    measured: np.ndarray
    """For each row of each root: false if it only holds the weak weight of an unmeasured direction."""


def information_from_ros(covariance: np.ndarray, measurement: np.ndarray) -> np.ndarray:
    """From the first pose's axes into the second's. An axis without a usable variance is left unstated."""
    variances = np.diagonal(covariance)
    usable = np.ix_(*[(variances > _LEAST) & (variances < _MOST)] * 2)
    information, lacking = np.zeros((6, 6)), np.eye(6)
    if not ((np.abs(covariance[usable]) < _MOST).all() and covariance[usable].size):
        return information
    sigmas = np.sqrt(np.diagonal(covariance[usable]))
    scales = np.outer(sigmas, sigmas)
    correlation = covariance[usable] / scales
    inverse = np.linalg.pinv(correlation, 10 * _LEAST_PIVOT)
    information[usable] = inverse / scales
    lacking[usable] -= inverse @ correlation
    turn = np.kron(np.eye(2), measurement[:3, :3])
    information, shares = turn.T @ information @ turn, np.diagonal(turn.T @ lacking @ turn)
    if shares.sum() > 0.5:  # Marks the axes nearest to the directions that have no variance.
        unstated = np.flatnonzero(shares >= min(shares.max(), 0.33))
        information[unstated] = information[:, unstated] = 0.0
        information[unstated, unstated] = UNSTATED
    return information


def whitening_of(
    information: np.ndarray, odometry: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Upper triangular roots of the information on these axes, and which had to be repaired."""
    return weights_of(information, odometry, axes)[:2]


def weights_of(information: np.ndarray, odometry: np.ndarray, axes: np.ndarray) -> Weights:
    """A direction without information gets a weight so weak that it only keeps the matrix regular.

    A matrix that is all zeros, or not positive semi-definite, is repaired: it keeps its diagonal, and an
    unusable entry there takes the median of the other edges of its kind, or else of all edges.
    """
    matrices = information.reshape(-1, 36).take(6 * axes[:, None] + axes, axis=1)
    # Other programs need a regular matrix, so their users state a tiny weight for an angle that is not known.
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    is_token = (diagonals > 0) & (diagonals < _TOKEN * np.minimum(diagonals.max(axis=1, keepdims=True), 1.0))
    is_token &= (axes >= 3) & ~odometry[:, None]
    if is_token.any():
        matrices[is_token] = matrices.transpose(0, 2, 1)[is_token] = 0.0
    roots, repaired = _roots(matrices)
    measured, rows = np.ones(roots.shape[:2], bool), _singular(matrices, roots, repaired, axes)
    rows = rows[(np.diagonal(information[rows], axis1=1, axis2=2) > _LEAST).any(axis=1)]
    if len(rows):
        roots[rows], measured[rows] = _weak_roots(matrices[rows], odometry[rows], axes)
        repaired[rows] = False
    if repaired.any():
        diagonals = np.diagonal(matrices, axis1=1, axis2=2).copy()
        usable = (diagonals > _LEAST) & (diagonals < _MOST)
        for kind in (odometry, ~odometry):
            for axis, (values, stated) in enumerate(zip(diagonals.T, usable.T, strict=True)):
                peers = values[stated & kind] if np.any(stated & kind) else values[stated]
                values[kind & ~stated] = np.median(peers) if len(peers) else _DEFAULT[axes[axis]]
        roots[repaired] = np.sqrt(diagonals[repaired])[:, :, None] * np.eye(len(axes))
    return Weights(roots, repaired, measured)


def _singular(matrices: np.ndarray, roots: np.ndarray, failed: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Which are positive semi-definite and singular, to within rounding."""
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    if len(rows := np.flatnonzero(failed)):
        rows = rows[(np.abs(matrices[rows]) < _MOST).all(axis=(1, 2))]
        scaled = _scaled(matrices[rows], axes)[0]
        negative = (diagonals[rows] == UNSTATED) | (np.diagonal(scaled, axis1=1, axis2=2) < -_WEAK)
        rows = rows[(np.linalg.eigvalsh(scaled)[:, 0] > -_ROUNDING) & ~negative.any(axis=1)]
    # Rounding leaves about half of a file's singular matrices regular.
    least = _ROUNDING if matrices[rows].any() else _WEAK
    regular = np.flatnonzero(~failed)
    pivots = np.diagonal(roots, axis1=1, axis2=2)[regular] ** 2
    # The determinant of a correlation matrix is at most e times its least eigenvalue.
    if len(regular := regular[np.prod(pivots / diagonals[regular], axis=1) < np.e * least]):
        regular = regular[np.linalg.eigvalsh(_scaled(matrices[regular], axes)[0])[:, 0] < least]
    return np.append(rows, regular)


def _weak_roots(
    matrices: np.ndarray, odometry: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of singular matrices with the weak weight added, and which of their rows are firm."""
    scaled, scales = _scaled(matrices, axes)
    values, vectors = np.linalg.eigh(scaled)
    scaled = vectors * np.maximum(values, _WEAK)[:, None] @ vectors.transpose(0, 2, 1)
    ranks = np.sum(_roots(scaled)[0] ** 2, axis=2).argsort(axis=1).argsort(axis=1)
    measured = ranks >= np.count_nonzero(values < _ROUNDING, axis=1)[:, None]
    # Drift is linearised, so all the steps together must not be free to turn by many radians.
    turning = int(np.count_nonzero(odometry & ~measured[:, axes >= 3].all(axis=1)))
    weak = np.where(axes < 3, _WEAK_STEP, min(_WEAK_STEP * max(turning, 1), 1.0))
    free = vectors * ((values < _ROUNDING) & odometry[:, None])[:, None] @ vectors.transpose(0, 2, 1)
    return _roots(scaled + free * weak @ free)[0] * scales[:, None], measured


def _scaled(matrices: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Free of units, and what each row and column was divided by.

    An axis has the scale of the firmest one of its kind that it is correlated with. One without information
    borrows that of the weakest.
    """
    matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
    shares = np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0) / _DEFAULT[axes]
    stated = shares > np.maximum(_LEAST, 1e-15 * shares.max(axis=1, keepdims=True))
    products = (shares * _DEFAULT[axes])[:, :, None] * (shares * _DEFAULT[axes])[:, None]
    linked = (matrices**2 > 0.01 * products) & ((axes < 3)[:, None] == (axes < 3))
    firmest = np.max(linked * (shares * stated)[:, None], axis=2)
    weakest = np.where(stated.any(axis=1), np.where(stated, firmest, np.inf).min(axis=1), 1.0)
    scales = np.sqrt(np.where(firmest > 0, firmest, weakest[:, None]) * _DEFAULT[axes])
    return matrices / scales[:, :, None] / scales[:, None], scales


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky on the whole stack, where numpy's would stop at the first failure without naming it."""
    roots, failed = np.zeros(matrices.shape), np.zeros(len(matrices), bool)
    _write_roots(np.ascontiguousarray(matrices, float), roots, failed)
    return roots, failed


@kernel
def _write_roots(matrices: np.ndarray, roots: np.ndarray, failed: np.ndarray) -> None:
    size = matrices.shape[1]
    for k in range(len(matrices)):
        for a in range(size):
            for b in range(a, size):
                roots[k, a, b] = (matrices[k, a, b] + matrices[k, b, a]) / 2
                for above in range(a):
                    roots[k, a, b] -= roots[k, above, a] * roots[k, above, b]
            pivot = roots[k, a, a]
            if not (pivot > _LEAST_PIVOT * matrices[k, a, a] and _LEAST < pivot < _MOST):
                failed[k] = True
            for b in range(a, size):
                roots[k, a, b] /= np.sqrt(pivot)
