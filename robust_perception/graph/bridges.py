"""Loop closures that nothing can check."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from robust_perception.graph.network import Network


def without_bridges(network: Network, accepted: np.ndarray) -> np.ndarray:
    """Less each loop that is the only link between two parts: it fits perfectly, true or not."""
    chains, places = np.unique(network.chains, return_inverse=True)
    ends = np.sort(places[network.edges.ends], axis=1)
    links = np.flatnonzero(accepted & (ends[:, 0] != ends[:, 1]))
    _, firsts, counts = np.unique(ends[links] @ (len(chains), 1), return_index=True, return_counts=True)
    links, checked = links[firsts], accepted.copy()
    for lone in links[counts == 1]:
        others = ends[links[links != lone]]
        rest = coo_matrix((np.ones(len(others)), (others[:, 0], others[:, 1])), (len(chains),) * 2)
        first, second = connected_components(rest, directed=False)[1][ends[lone]]
        checked[lone] = first == second
    return checked
