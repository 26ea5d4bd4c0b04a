"""The noise that a covariance should rest on.

The verdicts' noise is the scale of Student's t, and its split between loops and odometry settles only as far
as verdicts need. A covariance needs plain variances, and room for how little is known of them.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from robust_perception.graph.factors import Factors, pull, push
from robust_perception.graph.least_squares import LeastSquares

# With the real errors, they make one vector of columns.
_PROBES = 7
# The verdicts' noise counts as much as this many errors: few, since it was fitted to the same ones.
_PRIOR = 4.0
_CONFIDENCE = 0.95


def widening(
    solver: LeastSquares,
    edges: Factors,
    odometry: np.ndarray,
    poses: np.ndarray,
    measured: np.ndarray | None = None,
) -> np.ndarray:
    """Factors on the standard deviations of loops and of odometry, by which `edges` are whitened.

    One scoring step of restricted maximum likelihood. Noise on the loops alone shows how the fit spreads
    each kind's errors over both, which is the Fisher information of their variances. A row that was not
    `measured` has no noise.
    """
    size, loops = len(edges.axes), np.flatnonzero(~odometry)
    real, (jacobians, factor, _) = solver.errors_and_system(edges, poses)
    errors = np.zeros((len(odometry), size, 1 + _PROBES))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(loops), size, _PROBES))
    probes *= 1.0 if measured is None else measured[loops, :, None]
    errors[:, :, 0], errors[loops, :, 1:] = real, probes
    errors -= push(
        edges.ends, jacobians, factor.solve_in_place(pull(len(poses), edges.ends, jacobians, errors))
    )
    by_edge = np.einsum('mak,mak->mk', errors, errors)
    squares = np.einsum('km,mc->kc', np.array([~odometry, odometry], float), by_edge)
    own, shared = squares[:, 1:].mean(axis=1)
    # A loop that joins two parts is taken up whole, and tells nothing.
    joins = size * (len(poses) - len(solver.anchors) - np.count_nonzero(odometry))
    taken = max(np.sum((probes - errors[loops, :, 1:]) ** 2) / _PROBES - joins, 0.0)
    information = np.array([[own, shared], [shared, taken]])
    inverse = np.linalg.inv(information + _PRIOR * np.eye(2))
    change = inverse @ (squares[:, 0] - information.sum(axis=1))
    variances = np.where(change > 0, 1 + change, np.exp(np.minimum(change, 0.0)))
    return np.sqrt(variances * doubt(size, 1 / np.diagonal(inverse)))


def doubt(size: int, freedom: np.ndarray | int) -> np.ndarray:
    """The factor on a variance estimated from `freedom` errors, by which its 95 % region keeps its word."""
    return size * fdtri(size, freedom, _CONFIDENCE) / chdtri(size, 1 - _CONFIDENCE)
