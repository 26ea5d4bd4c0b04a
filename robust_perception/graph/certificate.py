"""Whether a map lies in the basin of the chordal cost's global optimum.

After Carlone et al., Lagrangian Duality in 3D SLAM, 2015, and Rosen et al., SE-Sync, 2019.
The check descends on the chordal cost from the answer, proves that minimum global by duality, and descends
on the solver's own cost from there. A map that is wound up or not converged fails one of the last two steps.
docs/searches.md says what that proves of a map which minimises the solver's own cost.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from robust_perception.fitting.certificates import TIGHT, relative_gap
from robust_perception.graph.belief import Belief
from robust_perception.graph.chordal import ChordalEdges, exactly_rigid
from robust_perception.graph.factors import Factors
from robust_perception.graph.least_squares import LeastSquares, cost_of
from robust_perception.graph.network import Network

_TOLERANCE, _MOST_STEPS = 1e-11, 100
# The gaps that are tried, at one factorisation each.
_GAPS = 10.0 ** np.arange(-6, 0, 0.25)
# Two descents have met if their edges' errors differ by no more than this share of the cost.
_SAME_MINIMUM = 1e-3
# Errors of this many metres or radians are rounding.
_NEGLIGIBLE = 1e-7


class Certificate(NamedTuple):
    certified: bool
    gap: float
    distance: float
    """The farthest that a pose lies from its place in the chordal minimum."""
    degrees: float


def certify_belief(belief: Belief) -> Certificate:
    network = Network(belief.graph)
    accepted = belief.accepted[network.edge_order]
    edges = network.edges.take(accepted, belief.noise.balance(network.odometry[accepted]))
    return certify_poses(edges, belief.poses[network.pose_order])


def certify_poses(edges: Factors, poses: np.ndarray) -> Certificate:
    solver, chordal = LeastSquares(len(poses), edges), ChordalEdges.like(edges)
    poses = exactly_rigid(np.linalg.solve(poses[solver.parts], poses))
    optimum = solver.minimise(chordal, poses, _TOLERANCE, _MOST_STEPS).poses
    least = chordal_bound(chordal, optimum, solver.anchors)

    # That descent may have left a wrong basin, so the way back has to end at these poses.
    back, errors = solver.minimise(edges, optimum, _TOLERANCE).poses, edges.errors(poses)
    change = np.sum((edges.errors(back) - errors) ** 2)
    returns = change <= _SAME_MINIMUM * np.sum(errors**2) + _rounding(edges)
    gap = relative_gap(cost_of(chordal, optimum if returns else poses), least, _rounding(chordal))
    offsets = np.linalg.solve(poses, optimum)
    return Certificate(
        bool(returns and gap <= TIGHT),
        gap,
        float(np.linalg.norm(offsets[:, :3, 3], axis=1).max()),
        float(np.degrees(Rotation.from_matrix(offsets[:, :3, :3]).magnitude().max())),
    )


def chordal_bound(edges: ChordalEdges, poses: np.ndarray, anchors: np.ndarray) -> float:
    """No poses cost less than this. It is tight only if these are optimal.

    For any symmetric multipliers on the rotations, the cost is their trace plus a quadratic form. If
    lowering them all by a margin makes that form positive definite, the lowered trace is a bound.
    """
    count, dims, stacked = len(poses), edges.dims, edges.stacked(poses)
    matrix = edges.matrix(count)
    pulls = (matrix.T @ (matrix @ stacked.reshape(-1, dims))).reshape(stacked.shape)
    multipliers = np.zeros((count, dims + 1, dims + 1))
    multipliers[:, :dims, :dims] = pulls[:, :dims] @ stacked[:, :dims].transpose(0, 2, 1)
    multipliers = (multipliers + multipliers.transpose(0, 2, 1)) / 2
    dual = float(np.einsum('nii->', multipliers))
    if not dual > 0:
        return 0.0

    # Moving a whole part changes no cost, so its first position may be taken as zero.
    free = np.setdiff1d(np.arange(matrix.shape[1]), anchors * (dims + 1) + dims)
    form = matrix.T @ matrix - sparse.bsr_matrix((multipliers, np.arange(count), np.arange(count + 1)))
    form = form.tocsr()[free][:, free]
    margin = sparse.diags((free % (dims + 1) < dims) * dual / (count * dims))

    def holds(gap: float) -> bool:
        return _positive_definite(form + gap * margin)

    first = 0 if holds(_GAPS[0]) else bisect_left(_GAPS, True, 1, key=holds)
    return dual * (1 - float(_GAPS[first])) if first < len(_GAPS) else 0.0


def _positive_definite(matrix: sparse.spmatrix) -> bool:
    """By the pivots of a symmetric elimination, which unlike an iteration cannot miss an eigenvalue."""
    try:
        options = {'SymmetricMode': True, 'Equil': False}
        factor = splu(matrix.tocsc(), 'MMD_AT_PLUS_A', diag_pivot_thresh=0.0, options=options)
    except RuntimeError:  # A pivot is zero.
        return False
    return np.array_equal(factor.perm_r, factor.perm_c) and bool(np.all(factor.U.diagonal() > 0))


def _rounding(edges: Factors) -> float:
    """By the typical edge, so that one edge stated as exact excuses nothing."""
    return _NEGLIGIBLE**2 * len(edges.ends) * float(np.median(np.sum(edges.whitening**2, axis=(1, 2))))
