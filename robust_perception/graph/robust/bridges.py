"""Loop closures that nothing can check."""

import numpy as np

from robust_perception.graph.network import Network
from robust_perception.graph.parts import connected_parts


def without_bridges(network: Network, accepted: np.ndarray) -> np.ndarray:
    """Less each loop that is the only link between two parts: it fits perfectly, true or not."""
    if not network.chains.any():
        return accepted.copy()
    chains, places = np.unique(network.chains, return_inverse=True)
    ends = np.sort(places[network.edges.ends], axis=1)
    links = np.flatnonzero(accepted & (ends[:, 0] != ends[:, 1]))
    _, firsts, counts = np.unique(ends[links] @ (len(chains), 1), return_index=True, return_counts=True)
    links, checked = links[firsts], accepted.copy()
    for lone in links[counts == 1]:
        checked[lone] = not _is_bridge(ends[lone], ends[links[links != lone]])
    return checked


def is_bridging(network: Network, accepted: np.ndarray, cluster: int) -> bool:
    """Whether a loop cluster, named by its first edge, is the only link between two parts."""
    ends = network.chains[network.edges.ends[cluster]]
    others = accepted & (network.clusters != cluster) & ~network.odometry
    return ends[0] != ends[1] and _is_bridge(ends, network.chains[network.edges.ends[others]])


def _is_bridge(ends: np.ndarray, others: np.ndarray) -> bool:
    """Whether the other links leave the two chains at `ends` unconnected."""
    first, second = connected_parts(int(others.max(initial=ends.max())) + 1, others)[ends]
    return bool(first != second)
