"""Odometry that may be wrong. An edge that the loops contradict loses its trust, and is judged like them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.posterior import Posterior
from robust_perception.graph.robust.auto import auto
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.noise import Noise
from robust_perception.graph.robust.ranking import Ranking

_MOST_SLIPS, _MOST_GROUPS = 20, 8
_LEAST_MISFIT_PER_AXIS = 16.0
# Along a stretch that no loop touches, all edges are about equally contradicted.
_TIED = 0.5
_NEIGHBOURS = 3
_TOLERANCE = 1e-3


def with_slips_doubted(graph: PoseGraph, ranking: Ranking, deadline: Deadline) -> Ranking:
    """A ranking for a network in which the odometry edges that its best rejects count as loops."""
    for _ in range(_MOST_SLIPS):
        hypothesis = ranking.best.hypothesis
        network, tried = hypothesis.network, {-1}
        for loops in islice(_loops_to_assume(hypothesis), _MOST_GROUPS):
            if deadline.passed:
                return ranking
            if (suspect := _suspect(hypothesis, loops)) in tried:
                continue
            tried.add(suspect)
            doubted = replace(graph, odometry=graph.odometry & (network.edge_rank != suspect))
            cut = Network(doubted)
            ranked = auto(cut, Noise.stated(cut, hypothesis.noise.bracket), deadline)
            trial = ranked.best.hypothesis
            rejected = not trial.accepted[cut.edge_rank[network.edge_order[suspect]]]
            whole = len(trial.solver.anchors) <= len(hypothesis.solver.anchors)
            if rejected and whole and trial.accepted.sum() >= hypothesis.accepted.sum() - 1:
                graph, ranking = doubted, ranked
                break
        else:
            break
    return ranking


def _loops_to_assume(hypothesis: Hypothesis) -> Iterator[np.ndarray]:
    """Loops to believe besides the accepted ones: none, and then each rejected cluster, largest first."""
    yield np.zeros(0, int)
    rejected = hypothesis.loops[~hypothesis.accepted[hypothesis.loops]]
    clusters, sizes = np.unique(hypothesis.network.clusters[rejected], return_counts=True)
    for cluster in clusters[np.argsort(-sizes, kind='stable')]:
        yield rejected[hypothesis.network.clusters[rejected] == cluster]


def _suspect(hypothesis: Hypothesis, loops: np.ndarray) -> int:
    """The odometry edge to blame if these loops are true, or -1."""
    network, believed = hypothesis.network, hypothesis.accepted.copy()
    believed[loops] = True
    rows = np.flatnonzero(believed)
    edges, steps = hypothesis.edges(rows), np.flatnonzero(network.odometry[believed])
    solver = LeastSquares(network.count, edges)
    minimum = solver.minimise(edges, solver.relaxed(edges, hypothesis.poses), _TOLERANCE)
    left_out = Posterior(solver, edges, rows, minimum).left_out(steps, np.ones(len(steps)))
    misfits = Innovations(*left_out, edges.whitening[steps]).scores(hypothesis.noise.scatter).misfit
    if misfits.max(initial=0.0) < _LEAST_MISFIT_PER_AXIS * len(edges.axes):
        return -1

    # Without the worst edge, the map shows the motion that the odometry missed.
    worst = steps[np.argmax(misfits)]
    others = edges.take(np.arange(len(edges.ends)) != worst)
    solver = LeastSquares(network.count, others)
    poses = solver.minimise(others, solver.relaxed(others, minimum.poses), _TOLERANCE).poses
    tied = np.flatnonzero(misfits >= _TIED * misfits.max())
    implied = _implied_steps(edges.ends[steps[tied]], poses, edges.ends[worst], edges.measurements[worst])
    around = np.clip(tied[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), 0, len(steps) - 1)
    usual = np.median(edges.measurements[steps[around], :3, 3], axis=1)
    oddness = np.linalg.norm(implied[:, :3, 3] - usual, axis=1)
    # To believe a cluster of false loops, the robot would have to leap.
    if oddness.min() > network.reach:
        return -1
    return int(rows[steps[tied[np.argmin(oddness)]]])


def _implied_steps(ends: np.ndarray, poses: np.ndarray, gap: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """What each edge should have measured, if it and not the edge across `gap` is the wrong one."""
    missed = poses[gap[0]] @ measured @ np.linalg.inv(poses[gap[1]])
    alike = (ends[:, 0] < ends[:, 1]) == (gap[0] < gap[1])
    motions = np.where(alike[:, None, None], missed, np.linalg.inv(missed))
    implied = np.linalg.solve(motions @ poses[ends[:, 0]], poses[ends[:, 1]])
    own = (ends == gap).all(axis=1)
    implied[own] = np.linalg.solve(poses[gap[0]], poses[gap[1]])
    return implied
