"""Loop closures that nothing can check."""

import numpy as np

from robust_perception.graph.network import Network
from robust_perception.graph.parts import connected_parts


def without_bridges(network: Network, accepted: np.ndarray) -> np.ndarray:
    """Less each loop that is the only link between two parts: it fits perfectly, true or not."""
    chains, places = np.unique(network.chains, return_inverse=True)
    ends = np.sort(places[network.edges.ends], axis=1)
    links = np.flatnonzero(accepted & (ends[:, 0] != ends[:, 1]))
    _, firsts, counts = np.unique(ends[links] @ (len(chains), 1), return_index=True, return_counts=True)
    links, checked = links[firsts], accepted.copy()
    for lone in links[counts == 1]:
        first, second = connected_parts(len(chains), ends[links[links != lone]])[ends[lone]]
        checked[lone] = first == second
    return checked


def is_bridging(network: Network, accepted: np.ndarray, run: int) -> bool:
    """Whether a run of loops is the only link between two parts."""
    inside = network.runs == run
    first, second = network.chains[network.edges.ends[np.argmax(inside)]]
    if first == second:
        return False
    others = network.chains[network.edges.ends[accepted & ~inside & ~network.odometry]]
    parts = connected_parts(int(network.chains.max()) + 1, others)
    return bool(parts[first] != parts[second])
