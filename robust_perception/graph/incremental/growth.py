"""A belief about a graph that has grown, at a cost that hardly depends on the graph's size.

New odometry carries the poses and their posterior samples forward, and a new loop closure gets a first
verdict from those. No pose moves until the graph is solved again.
"""

from dataclasses import replace

import numpy as np

from robust_perception.graph.belief import Belief, anchor_poses
from robust_perception.graph.factors import Factors, dead_reckon
from robust_perception.graph.information import whitening_of
from robust_perception.graph.network import Network
from robust_perception.graph.pose_graph import PoseGraph, in_plane
from robust_perception.graph.posterior import predicted
from robust_perception.graph.posterior_samples import SAMPLES, simulated_noise
from robust_perception.graph.robust.noise import DECISIVE, ODOMETRY, Noise

# How many earlier edges lend their uncertainty to one that states none.
_PEERS = 64


def extended(belief: Belief, graph: PoseGraph) -> Belief:
    """`graph` is the belief's, with poses and edges appended."""
    rows = np.arange(len(belief.accepted), len(graph.edges))
    rows = rows[graph.edges[rows, 0] != graph.edges[rows, 1]]
    accepted = np.append(belief.accepted, np.zeros(len(graph.edges) - len(belief.accepted), bool))
    steps, loops = rows[graph.odometry[rows]], rows[~graph.odometry[rows]]
    accepted[steps] = True
    stays_planar = len(belief.noise.axes) == 6 or in_plane(graph.measurements[rows])
    # Before the first odometry there was nothing to scale the noise's limits by.
    if stays_planar and belief.accepted.any() and _lengthens(graph.edges[steps], len(belief.poses)):
        grown = _dead_reckoned(belief, graph, accepted, rows)
    else:
        network = Network(graph)
        axes = network.edges.axes
        tried = len(axes) == len(belief.noise.axes) and belief.accepted.any()
        noise = belief.noise if tried else Noise.stated(network, belief.noise.bracket)
        grown = Belief.fitted(graph, network, accepted[network.edge_order], None, noise)
    loops = loops[grown.parts[graph.edges[loops, 0]] == grown.parts[graph.edges[loops, 1]]]
    if len(loops):
        grown.accepted[loops] = _odds(grown, loops) > DECISIVE
    return grown


def _lengthens(ends: np.ndarray, old_count: int) -> bool:
    """Whether each edge leads to a pose of its own, later than any before."""
    return bool(np.all(np.diff(ends.max(axis=1), prepend=old_count - 1) > 0))


def _edges(graph: PoseGraph, rows: np.ndarray, noise: Noise) -> tuple[Factors, np.ndarray]:
    """Whitened by the real noise, and which had to be repaired."""
    first = max(0, rows[0] - _PEERS) if len(rows) else len(graph.edges)
    whitening, repaired = whitening_of(graph.information[first:], graph.odometry[first:], noise.axes)
    edges = Factors(graph.edges[first:], graph.measurements[first:], whitening)
    return edges.take(rows - first, 1 / noise.sigmas_of(graph.odometry[rows])), repaired[rows - first]


def _dead_reckoned(belief: Belief, graph: PoseGraph, accepted: np.ndarray, rows: np.ndarray) -> Belief:
    edges, repaired = _edges(graph, rows, belief.noise)
    steps, size = edges.take(graph.odometry[rows]), len(belief.noise.axes)
    places = np.arange(len(belief.poses), len(graph.keys))
    poses = np.concatenate([belief.poses, anchor_poses(graph, places)])
    parts = np.append(belief.parts, places)
    dead_reckon(poses, steps.ends, steps.measurements)

    sides, order = steps.ends.argmax(axis=1), np.arange(len(steps.ends))
    later, earlier = steps.ends[order, sides], steps.ends[order, 1 - sides]
    jacobians = steps.linearised(poses)[1]
    inverses = np.linalg.inv(jacobians[order, sides])
    carried = -inverses @ jacobians[order, 1 - sides]
    scales = (belief.sigmas / belief.noise.sigmas)[ODOMETRY]
    added = inverses * scales @ simulated_noise(len(belief.accepted), len(order), size)
    known = np.unique(earlier[earlier < len(belief.poses)])
    samples = np.concatenate([belief.samples.take(known), np.zeros((len(places), size, SAMPLES))])
    slots = {place: slot for slot, place in enumerate([*known, *places])}
    for old, new, carry, own in zip(earlier, later, carried, added, strict=True):
        samples[slots[new]], parts[new] = carry @ samples[slots[old]] + own, parts[old]

    counts = dict(belief.counts)
    counts['repaired_covariances'] += int(np.count_nonzero(repaired))
    return replace(
        belief,
        graph=graph,
        poses=poses,
        accepted=accepted,
        parts=parts,
        samples=belief.samples.extended(samples[len(known) :]),
        counts=counts,
    )


def _odds(belief: Belief, loops: np.ndarray) -> np.ndarray:
    edges, noise = _edges(belief.graph, loops, belief.noise)[0], belief.noise
    places, ends = np.unique(edges.ends.ravel(), return_inverse=True)
    innovations = predicted(
        edges._replace(ends=ends.reshape(-1, 2)), belief.poses[places], belief.samples.take(places)
    )
    return noise.odds(innovations.scores(noise.scatter))
