"""What is believed about a pose graph: its poses, their uncertainty, and which edges are true."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network
from robust_perception.graph.noise import Noise
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.posterior import DRAWS, Posterior

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Belief:
    """Its arrays follow the graph's order and never change, so any thread may read them."""

    graph: PoseGraph
    poses: np.ndarray
    accepted: np.ndarray
    parts: np.ndarray
    """For each pose, the first pose that accepted edges connect it with."""

    twists: Sequence[np.ndarray]
    """Each pose's row of `Posterior.twists`."""

    noise: Noise
    noise_bound: float
    counts: dict[str, int]
    refusal: Refusal | None = None

    @classmethod
    def fitted(
        cls, graph: PoseGraph, network: Network, accepted: np.ndarray, poses: np.ndarray | None, noise: Noise
    ) -> 'Belief':
        """Least squares on the network's `accepted` edges, from `poses` if there are any."""
        kept, odometry = network.edges.take(accepted), network.odometry[accepted]
        solver = LeastSquares(network.count, kept.ends)
        weighted = noise.balanced(kept, odometry)
        if poses is None:
            poses = solver.relaxed(weighted, network.dead_reckoning)
        poses = solver.minimise(weighted, poses, _TOLERANCE)[0]
        twists = Posterior(solver, noise.whitened(kept, odometry), poses).twists
        parts = network.pose_order[solver.parts][network.pose_rank]
        poses = poses[network.pose_rank]
        counts = {
            'repeated': int(np.count_nonzero(network.edge_rank >= 0)) - len(network.edge_order),
            'self_loops': int(np.count_nonzero(network.edge_rank < 0)),
            'repaired_covariances': int(np.count_nonzero(network.repaired)),
        }
        return cls(
            graph,
            anchor_poses(graph, parts) @ np.linalg.solve(poses[parts], poses),
            np.append(accepted, False)[network.edge_rank],
            parts,
            list(twists[network.pose_rank]),
            noise,
            noise.bound,
            counts,
        )

    def covariances(self, places: Sequence[int]) -> np.ndarray:
        """As in ROS, with the first pose of each part taken as exact."""
        draws, axes = np.array([self.twists[place] for place in places])[:, :, 1:], self.noise.axes
        turns = np.zeros((len(draws), 6, 6))
        turns[:, :3, :3] = turns[:, 3:, 3:] = self.poses[places, :3, :3]
        turns = turns[:, :, axes]
        # This divisor makes the inverse unbiased, which is what a Mahalanobis distance uses.
        own = draws @ draws.transpose(0, 2, 1) / (DRAWS - len(axes) - 1)
        return turns @ own @ turns.transpose(0, 2, 1)


def anchor_poses(graph: PoseGraph, places: np.ndarray) -> np.ndarray:
    """Where the graph puts these poses, or else the origin."""
    if graph.poses is None:
        return np.tile(np.eye(4), (len(places), 1, 1))
    return np.where(np.isnan(graph.poses[places, :1, :1]), np.eye(4), graph.poses[places])
