"""Edges that leave some directions unmeasured, such as a position without a heading."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.graph.factors import Factors
from robust_perception.problems.rows import median

# A direction with a smaller share of an edge's firmest information may take any value.
_FREE = 1e-8


def filled_in(edges: Factors, measured: np.ndarray, poses: np.ndarray) -> Factors:
    """With what these poses say in place of the values that were not measured.

    Those are arbitrary, and a twist would mix a large error in them into the measured ones.
    """
    axes, (first, second) = edges.axes, poses[edges.ends.T]
    errors = np.linalg.solve(first @ edges.measurements, second)
    values = np.hstack([errors[:, :3, 3], Rotation.from_matrix(errors[:, :3, :3]).as_rotvec()])
    firm, free = edges.whitening * measured[:, :, None], np.zeros(values.shape)
    for kind in (axes < 3, axes >= 3):
        weak = np.linalg.svd(edges.whitening[:, :, kind], compute_uv=False)[:, -1:] ** 2
        _, strengths, directions = np.linalg.svd(firm[:, :, kind], full_matrices=False)
        directions *= (strengths**2 <= np.maximum(_FREE * strengths[:, :1] ** 2, weak / 2))[:, :, None]
        free[:, axes[kind]] = np.einsum('mka,mkb,mb->ma', directions, directions, values[:, axes[kind]])
    moves, turns = np.tile(np.eye(4), (len(free), 1, 1)), np.tile(np.eye(6), (len(free), 1, 1))
    moves[:, :3, 3] = free[:, :3]
    moves[:, :3, :3] = turns[:, :3, :3] = Rotation.from_rotvec(free[:, 3:]).as_matrix()
    # The position's information stays in the axes in which it was stated.
    roots = _triangular(edges.whitening @ turns[:, axes[:, None], axes])
    return Factors(edges.ends, edges.measurements @ moves, roots)


def typical_precisions(whitening: np.ndarray, measured: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """By axis, over the edges that measure it. If none does, as fine for its scatter as the other axes."""
    precisions = np.diagonal(whitening, axis1=1, axis2=2)
    if measured.all() and len(precisions):
        return median(precisions)
    stated = measured.any(axis=0)
    if not stated.any():
        return 1 / scatter
    # A row that measures a slanting direction may have next to nothing on the diagonal.
    lengths = np.linalg.norm(whitening * scatter, axis=2)
    rows = np.where(measured.all(axis=1, keepdims=True), precisions * scatter, lengths)
    medians = np.nanmedian(np.where(measured, rows, np.nan)[:, stated], axis=0)
    typical = np.full(len(scatter), np.median(medians))
    typical[stated] = medians
    return typical / scatter


def credit(whitening: np.ndarray, widths: np.ndarray | None) -> np.ndarray:
    """What each edge's log-density gains if, along no direction, it is lower than that of chance.

    An unmeasured direction then speaks neither for a loop nor against it. `widths` are those of chance.
    """
    gains = np.zeros(len(whitening))
    if widths is not None:
        scaled = whitening * widths
        weak = np.diagonal(scaled, axis1=1, axis2=2).min(axis=1) < 1
        gains[weak] = -np.log(np.minimum(np.linalg.svd(scaled[weak], compute_uv=False), 1.0)).sum(axis=1)
    return gains


def widened(whitening: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """With errors of these standard deviations added to each edge's own."""
    roots = whitening * scatter
    total = np.linalg.cholesky(np.eye(len(scatter)) + roots @ roots.transpose(0, 2, 1))
    return _triangular(np.linalg.solve(total, whitening))


def _triangular(whitening: np.ndarray) -> np.ndarray:
    """Upper triangular roots of the same information."""
    roots = np.reshape([np.linalg.qr(each, 'r') for each in whitening], whitening.shape)
    return roots * np.sign(np.diagonal(roots, axis1=1, axis2=2))[:, :, None]
