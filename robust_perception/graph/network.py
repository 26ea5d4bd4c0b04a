"""A pose graph as the solvers need it: whitened, without repeats, and in an order of its own."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import depth_first_order

from robust_perception.graph import lie
from robust_perception.graph.capacity import room_for_factor
from robust_perception.graph.factors import Factors, dead_reckon
from robust_perception.graph.information import weights_of
from robust_perception.graph.parts import connected_parts
from robust_perception.graph.pose_graph import PoseGraph, in_plane
from robust_perception.graph.robust.chance import Decoys
from robust_perception.graph.robust.loop_clusters import (
    COARSEST,
    RESOLUTION,
    SEGMENT,
    agreeing_pairs,
    middles,
)
from robust_perception.graph.robust.unmeasured import filled_in, typical_precisions
from robust_perception.problems.rows import median

_SMALLEST_CLUSTER = 3
_STEPS_IN_REACH = 5
_EXTENT_IN_REACH = 0.05
FALSE_ANGLE = 1.0


class Network:
    """Poses are numbered along the odometry and edges are sorted, so the input's order changes nothing."""

    def __init__(self, graph: PoseGraph) -> None:
        self.count, axes = len(graph.keys), lie.PLANAR if _planar(graph) else lie.SPATIAL
        room_for_factor(self.count, len(graph.edges), len(axes))
        self.pose_order = _along_odometry(self.count, graph.edges[graph.odometry])
        """The graph's place of each pose."""
        self.pose_rank = np.argsort(self.pose_order)
        ends = self.pose_rank[graph.edges]
        self.edge_order, self.edge_rank = _distinct(ends, graph.measurements, graph.odometry)
        """The graph's row of each edge, and the edge of each row, which is -1 for a self-loop."""

        self.odometry = graph.odometry[self.edge_order]
        measurements = graph.measurements.take(self.edge_order, axis=0)
        information = graph.information.take(self.edge_order, axis=0)
        whitening, self.repaired, self.measured = weights_of(information, self.odometry, axes)
        self.edges = Factors(ends.take(self.edge_order, axis=0), measurements, whitening)
        self.chains = connected_parts(self.count, self.edges.ends[self.odometry])
        """For each pose, the first pose of its stretch of odometry."""
        self.partial: np.ndarray = np.count_nonzero(self.measured, axis=1) < len(axes)
        """Which edges leave a direction unmeasured."""
        first, second = self.chains[self.edges.ends.T]
        if len(rows := np.flatnonzero(self.partial & ~self.odometry & (first == second))):
            filled = filled_in(self.edges.take(rows), self.measured[rows], self.dead_reckoning)
            measurements[rows], whitening[rows] = filled.measurements, filled.whitening

    @cached_property
    def dead_reckoning(self) -> np.ndarray:
        """Each stretch of odometry, from the origin."""
        poses = np.tile(np.eye(4), (self.count, 1, 1))
        dead_reckon(poses, *self.edges.take(self.odometry)[:2])
        return poses

    @cached_property
    def step(self) -> float:
        """The RMS length of an odometry edge."""
        shifts = self.edges.measurements[self.odometry, :3, 3]
        return float(np.sqrt(np.sum(shifts**2) / max(len(shifts), 1))) or self.reach

    @cached_property
    def reach(self) -> float:
        """How far off a false loop closure is when it joins poses that do lie close together."""
        lengths = np.linalg.norm(self.edges.measurements[:, :3, 3], axis=1)
        steps, loops = lengths[self.odometry], lengths[~self.odometry]
        extent = np.sqrt(self.dead_reckoning[:, :3, 3].var(axis=0).sum()) if self.count else 0.0
        guesses = (
            _STEPS_IN_REACH * median(steps) if len(steps) else 0.0,
            median(loops) if len(loops) else 0.0,
            _EXTENT_IN_REACH * extent,
        )
        return float(max(guesses)) or 1.0

    @cached_property
    def scatter(self) -> np.ndarray:
        """The same by axis."""
        return np.where(self.edges.axes < 3, self.reach, FALSE_ANGLE)

    def precisions(self, kind: np.ndarray) -> np.ndarray:
        """The typical inverse standard deviations of these edges, by axis."""
        return typical_precisions(
            self.edges.whitening.compress(kind, 0), self.measured.compress(kind, 0), self.scatter
        )

    @property
    def resolution(self) -> float:
        """Two maps differ once they are this far apart, as an RMS distance."""
        return RESOLUTION * self.reach

    @cached_property
    def clusters(self) -> np.ndarray:
        """For each edge, the first edge of its cluster. Odometry stands alone."""
        loops = np.flatnonzero(~self.odometry)
        pairs = agreeing_pairs(self.edges.take(loops), self.dead_reckoning, self.chains, self.reach)
        return connected_parts(len(self.odometry), loops[pairs])

    @cached_property
    def in_cluster(self) -> np.ndarray:
        return np.bincount(self.clusters)[self.clusters] >= _SMALLEST_CLUSTER

    @cached_property
    def segments(self) -> np.ndarray:
        """For each edge, the first edge of its segment: a piece of a cluster, which counts as one witness."""
        late = self.edges.ends.max(axis=1)
        pieces = (late - late[self.clusters]) // SEGMENT
        _, firsts, places = np.unique(
            pieces * len(late) + self.clusters, return_index=True, return_inverse=True
        )
        return firsts[places]

    def in_segment_of(self, edges: np.ndarray) -> np.ndarray:
        """A mask of the edges that share a segment with any of these."""
        chosen = np.zeros(len(self.segments), bool)
        chosen[self.segments[edges]] = True
        return chosen[self.segments]

    @cached_property
    def segment_middles(self) -> np.ndarray:
        """The middle loop of each segment."""
        return middles(self.segments, np.flatnonzero(~self.odometry))

    @cached_property
    def decoys(self) -> Decoys:
        loops = ~self.odometry
        precisions = self.precisions(loops) if self.partial[loops].any() else None
        return Decoys(self.edges.take(loops), self.count, precisions)

    @cached_property
    def chance_widths(self) -> np.ndarray | None:
        """The decoys' standard deviations by axis, if any loop leaves a direction unmeasured."""
        if not np.any(self.partial & ~self.odometry):
            return None
        finest = np.minimum(1.0, COARSEST * self.scatter * self.precisions(~self.odometry))
        return np.sqrt(self.decoys.variances(self.dead_reckoning, finest))

    def with_edges(self, edges: Factors, rows: np.ndarray) -> 'Network':
        """For a solver alone: only these edges, among which is all the odometry."""
        part = copy(self)
        part.edges, part.odometry = edges, self.odometry[rows]
        return part


def _planar(graph: PoseGraph) -> bool:
    """A self-loop is skipped, so it has no say."""
    return graph.planar or in_plane(graph.measurements[graph.edges[:, 0] != graph.edges[:, 1]])


def _along_odometry(count: int, ends: np.ndarray) -> np.ndarray:
    """Depth first from each stretch's first pose, by way of a chain that links those."""
    if np.all(np.abs(ends[:, 0] - ends[:, 1]) == 1):  # As in most files.
        return np.arange(count)
    firsts = np.unique(connected_parts(count, ends))
    rungs = count + np.arange(len(firsts))
    starts = np.concatenate([ends[:, 0], ends[:, 1], rungs, rungs])
    stops = np.concatenate([ends[:, 1], ends[:, 0], firsts, rungs + 1])
    links = coo_matrix((np.ones(len(starts)), (starts, stops)), (count + len(firsts) + 1,) * 2).tocsr()
    order = depth_first_order(links, count, return_predecessors=False)
    return order[order < count].astype(np.int64)


def _distinct(
    ends: np.ndarray, measurements: np.ndarray, odometry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    first, second = ends.T
    late, early = np.maximum(first, second), np.minimum(first, second)
    pairs = late * (late.max(initial=0) + 1) + early
    order = np.argsort(pairs, kind='stable')
    order = order[late[order] != early[order]]
    new = np.ones(len(order), bool)
    new[1:] = np.diff(pairs[order]) != 0
    # Only edges between the same two poses need their values to be put in order, or can be repeats.
    if len(places := np.flatnonzero(~(new & np.roll(new, -1)))):
        rows = order[places]
        values = np.column_stack([first[rows], measurements[rows, :3].reshape(-1, 12)])
        # Rotations come first, so that the unit of length does not change the order.
        turns = measurements[rows, :3, :3].reshape(-1, 9) @ np.sqrt(np.arange(2, 11))
        ranked = np.lexsort((~odometry[rows], values @ np.sqrt(np.arange(2, 15)), turns, pairs[rows]))
        order[places] = rows[ranked]
        new[places[1:]] |= (np.diff(values[ranked], axis=0) != 0).any(axis=1)
    rank = np.full(len(ends), -1)
    rank[order] = np.cumsum(new) - 1
    return order[new], rank
