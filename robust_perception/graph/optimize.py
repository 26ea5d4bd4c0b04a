"""`optimize_graph`, and what a solved graph says of its edges."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Estimate, Refusal
from robust_perception.graph.belief import Belief
from robust_perception.graph.certificate import certify_belief
from robust_perception.graph.network import Network
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.settings import OptimizeSettings
from robust_perception.graph.solve import solve_graph


def optimize_graph(graph: PoseGraph, method: str = 'auto', **settings: Any) -> Estimate:
    """The poses that best fit the odometry and the true loop closures. docs/graphs.md has the details."""
    started = time.perf_counter()
    if not isinstance(graph, PoseGraph):
        raise InputError(f'graph must be a PoseGraph, as read_graph returns, not {type(graph).__name__}')
    chosen = OptimizeSettings.from_values(dict(settings, method=method))
    belief = solve_graph(graph, chosen)
    estimate = estimate_of(belief)
    if chosen.certify and estimate.ok:
        certified, gap, distance, degrees = certify_belief(belief)
        details = estimate.details | {'chordal_distance': distance, 'chordal_degrees': degrees}
        estimate = replace(estimate, certified=certified, gap=gap, details=details)
    return replace(estimate, seconds=time.perf_counter() - started)


def estimate_of(belief: Belief) -> Estimate:
    graph, accepted = belief.graph, belief.accepted
    firsts, part_of_pose = np.unique(belief.parts, return_inverse=True)
    loops, kept = int(np.count_nonzero(~graph.odometry)), int(np.count_nonzero(accepted & ~graph.odometry))
    details = {
        'solved_by': belief.solved_by,
        'poses': len(graph.keys),
        'loops': loops,
        'accepted': kept,
        'rejected': loops - kept,
        'rejected_odometry': int(np.count_nonzero(graph.odometry & ~accepted)),
        'parts': len(firsts),
        **belief.counts,
        'part_of_pose': part_of_pose,
    }
    apart = f'; nothing reliable links the {len(firsts)} parts, so each is solved apart' * (len(firsts) > 1)
    refusal = belief.refusal if accepted.any() else Refusal('too_few', 'the graph has no odometry edge')
    status, reason = refusal or ('ok', f'{kept} of {loops} loop closures accepted{apart}')
    return Estimate(
        status=status,
        reason=reason,
        inliers=accepted,
        model=None if refusal else belief.poses,
        noise_bound=belief.noise_bound,
        covariance=None if refusal else belief.covariances(range(len(graph.keys))),
        details=details,
    )


def edge_residuals(belief: Belief) -> np.ndarray:
    """Each edge's error under the belief's poses, in its stated standard deviations, as `noise_bound` is.

    NaN for a self-loop, and between unconnected parts, whose poses are in different frames.
    """
    graph = belief.graph
    if not len(graph.edges):
        return np.zeros(0)
    network = Network(graph)
    distinct = np.linalg.norm(network.edges.errors(belief.poses[network.pose_order]), axis=1)
    parts = belief.parts[graph.edges]
    return np.where(parts[:, 0] == parts[:, 1], np.append(distinct, np.nan)[network.edge_rank], np.nan)
