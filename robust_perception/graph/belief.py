"""What is believed about a pose graph: its poses, their uncertainty, and which edges are true."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.estimate import Refusal
from robust_perception.graph import lie
from robust_perception.graph.calibration import doubt, widening
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.linear import blocks
from robust_perception.graph.network import Network
from robust_perception.graph.partial.fit import PartialFit, WorldFrame
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.posterior_samples import SAMPLES, PoseSamples, pose_samples, sum_over_samples
from robust_perception.graph.robust.noise import Noise

_TOLERANCE = 1e-6
# How many poses' posterior samples are widened at a time.
_BATCH = 256


@dataclass(frozen=True, eq=False)
class Belief:
    """Its arrays follow the graph's order and never change, so any thread may read them."""

    graph: PoseGraph
    poses: np.ndarray
    accepted: np.ndarray
    parts: np.ndarray
    """For each pose, the first pose that accepted edges connect it with."""

    samples: PoseSamples
    sigmas: np.ndarray
    """The noise that the samples simulate, in the form of `Noise.sigmas`."""

    noise: Noise
    noise_bound: float
    counts: dict[str, int]
    solved_by: str = 'odometry'
    refusal: Refusal | None = None
    partial: PartialFit | None = None
    """Of the priors and landmarks that the graph had when it was solved."""

    @classmethod
    def fitted(
        cls,
        graph: PoseGraph,
        network: Network,
        accepted: np.ndarray,
        poses: np.ndarray | None,
        noise: Noise,
        add_doubt: Callable[[np.ndarray], None] | None = None,
        solver: LeastSquares | None = None,
    ) -> 'Belief':
        """Least squares on the network's `accepted` edges, from `poses` if there are any.

        `add_doubt` widens the posterior samples in place. `solver` is one for just those edges.
        """
        odometry = network.odometry[accepted]
        weights, kinds = noise.balance(odometry), odometry.astype(int)
        kept = network.edges.take(accepted, weights)
        solver, sigmas = solver or LeastSquares(network.count, kept), noise.sigmas
        if poses is None:
            poses = solver.minimise(kept, solver.relaxed(kept, network.dead_reckoning), _TOLERANCE).poses
        if not odometry.all():
            real = network.edges.take(accepted, 1 / sigmas.take(kinds, axis=0))
            sigmas = sigmas * widening(solver, real, odometry, poses, network.measured[accepted])[:, None]
            del real
        poses, _, system = solver.minimise(kept, poses, _TOLERANCE, margin=_TOLERANCE)
        system, ends = system or solver.linearised(kept, poses), kept.ends
        del kept
        # The real noise goes through the fit with its own weights, which are not the best for that noise.
        samples = pose_samples(
            network.count, ends, np.flatnonzero(accepted), system, weights * sigmas.take(kinds, axis=0)
        )
        del system
        if add_doubt:
            add_doubt(samples)
        samples = samples.astype(np.float32)
        parts = network.pose_order[solver.parts][network.pose_rank]
        poses = poses.take(network.pose_rank, axis=0)
        counts = {
            'repeated': int(np.count_nonzero(network.edge_rank >= 0)) - len(network.edge_order),
            'self_loops': int(np.count_nonzero(network.edge_rank < 0)),
            'repaired_covariances': int(np.count_nonzero(network.repaired)),
        }
        return cls(
            graph,
            _anchored(graph, poses, parts),
            np.append(accepted, False)[network.edge_rank],
            parts,
            PoseSamples(samples, network.pose_rank),
            sigmas,
            noise,
            noise.bound,
            counts,
        )

    @property
    def frames(self) -> dict[int, WorldFrame]:
        return self.partial.frames if self.partial else {}

    def world_poses(self) -> np.ndarray:
        """A part that no prior places stays where it is."""
        poses = self.poses.copy() if self.frames else self.poses
        for first, frame in self.frames.items():
            poses[self.parts == first] = frame.pose @ poses[self.parts == first]
        return poses

    def covariances(self, places: Sequence[int], in_world: bool = False) -> np.ndarray:
        """As in ROS, with the first pose of each part taken as exact, or else those of `world_poses`."""
        rows, axes = np.asarray(places, int), self.noise.axes
        # By Hotelling's distribution, this makes the region hold although the samples are few.
        freedom = SAMPLES - len(axes) + 1
        weight, covariances = doubt(len(axes), freedom) / freedom, np.empty((len(rows), 6, 6))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            samples, poses = self.samples.take(batch), self.poses.take(batch, axis=0)
            for part in self.frames.keys() & self.parts[batch].tolist() if in_world else ():
                own, frame = self.parts[batch] == part, self.frames[part]
                samples[own] += (
                    lie.adjoints(np.linalg.inv(poses[own]) @ self.poses[part])[:, axes] @ frame.samples
                )
                poses[own] = frame.pose @ poses[own]
            _write_covariances(samples, poses, axes, weight, covariances[first : first + _BATCH])
        return covariances


@kernel
def _write_covariances(
    samples: np.ndarray, poses: np.ndarray, axes: np.ndarray, weight: float, covariances: np.ndarray
) -> None:
    """The samples' squares times the weight, turned from each pose's own axes into its parent's."""
    size = len(axes)
    squares, turn, full = np.empty((1, size, size)), np.zeros((1, 6, 6)), np.zeros((2, 6, 6))
    for pose in range(len(poses)):
        sum_over_samples(squares, 0, samples, pose, samples, pose)
        for a in range(size):
            for b in range(size):
                full[0, axes[a], axes[b]] = weight * squares[0, a, b]
        for a in range(3):
            for b in range(3):
                turn[0, b, a] = turn[0, b + 3, a + 3] = poses[pose, a, b]
        blocks.multiply(full, 1, full, 0, turn, 0)
        blocks.multiply_transposed(covariances, pose, turn, 0, full, 1)


def _anchored(graph: PoseGraph, poses: np.ndarray, parts: np.ndarray) -> np.ndarray:
    firsts = np.flatnonzero(parts == np.arange(len(parts)))
    motions = anchor_poses(graph, firsts) @ np.linalg.inv(poses[firsts])
    return motions[np.searchsorted(firsts, parts)] @ poses


def anchor_poses(graph: PoseGraph, places: np.ndarray) -> np.ndarray:
    """Where the graph puts these poses, or else the origin."""
    if graph.poses is None:
        return np.tile(np.eye(4), (len(places), 1, 1))
    return np.where(np.isnan(graph.poses[places, :1, :1]), np.eye(4), graph.poses[places])
