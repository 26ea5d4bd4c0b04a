"""Stated uncertainties, made usable."""

import numpy as np

# Where no edge states anything: 0.1 m and 0.02 rad.
_DEFAULT = np.array([100.0, 100.0, 100.0, 2500.0, 2500.0, 2500.0])
# Stated information outside this range stands for "unknown" or "exact".
_LEAST, _MOST = 1e-30, 1e30
_LEAST_PIVOT = 1e-13


def information_from_ros(covariance: np.ndarray, measurement: np.ndarray) -> np.ndarray:
    """From the first pose's axes into the second's. An axis without a usable variance is left unstated."""
    variances = np.diagonal(covariance)
    usable = np.ix_(*[(variances > _LEAST) & (variances < _MOST)] * 2)
    information = np.zeros((6, 6))
    if (np.abs(covariance[usable]) < _MOST).all() and covariance[usable].size:
        sigmas = np.sqrt(np.diagonal(covariance[usable]))
        scales = np.outer(sigmas, sigmas)
        information[usable] = np.linalg.pinv(covariance[usable] / scales) / scales
    turn = np.kron(np.eye(2), measurement[:3, :3])
    return turn.T @ information @ turn


def whitening_of(
    information: np.ndarray, odometry: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Upper triangular roots of the information on these axes, and which had to be repaired.

    A matrix that is not positive definite keeps its diagonal. An unusable entry there takes the median of
    the other edges of its kind, or else of all edges.
    """
    matrices = information[:, axes[:, None], axes]
    roots, repaired = _roots(matrices)
    if repaired.any():
        diagonals = np.diagonal(matrices, axis1=1, axis2=2).copy()
        usable = (diagonals > _LEAST) & (diagonals < _MOST)
        for kind in (odometry, ~odometry):
            for axis, (values, stated) in enumerate(zip(diagonals.T, usable.T, strict=True)):
                peers = values[stated & kind] if np.any(stated & kind) else values[stated]
                values[kind & ~stated] = np.median(peers) if len(peers) else _DEFAULT[axes[axis]]
        roots[repaired] = np.sqrt(diagonals[repaired])[:, :, None] * np.eye(len(axes))
    return roots, repaired


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky on the whole stack, where numpy's would stop at the first failure without naming it."""
    roots, failed = np.zeros(matrices.shape), np.zeros(len(matrices), bool)
    with np.errstate(all='ignore'):
        for a in range(matrices.shape[1]):
            row = (matrices[:, a, a:] + matrices[:, a:, a]) / 2
            row -= np.einsum('mk,mkb->mb', roots[:, :a, a], roots[:, :a, a:])
            least = np.maximum(_LEAST_PIVOT * matrices[:, a, a], _LEAST)
            failed |= ~((row[:, 0] > least) & (row[:, 0] < _MOST))
            roots[:, a, a:] = row / np.sqrt(row[:, :1])
    return roots, failed
