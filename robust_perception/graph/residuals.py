"""How well each edge fits a solved graph."""

import numpy as np

from robust_perception.graph.belief import Belief
from robust_perception.graph.network import Network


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
