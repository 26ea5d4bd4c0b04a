"""`optimize_graph` against GTSAM's GNC, on graphs with half of their loops replaced."""

import time

import gtsam
import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.real_graphs import error_of, spoiled
from robust_perception.graph.network import Network
from robust_perception.simulation.warm_up import warm_up_graphs

_GRAPHS = ('CSAIL', 'intel', 'sphere2500')
_LEAST_SPEED_UP, _MOST_ERROR = 60, 0.5
_INLIER_PROBABILITY = 0.99
_TURNS = 3
# GTSAM puts the rotation first in 3D.
_PLANAR_AXES, _SPATIAL_AXES = [0, 1, 5], [3, 4, 5, 0, 1, 2]


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    warm_up_graphs()
    print('| Graph | `auto`, s | Error, m | GTSAM, s | Error, m | Ratio |\n' + '|---' * 6 + '|')
    ratios, errors = [], []
    for name in _GRAPHS:
        graph, false = spoiled(data, name, 'replace', 0.5, 1)
        turns = [(rp.optimize_graph(graph), _gtsam_gnc(graph)) for _ in range(_TURNS)]
        estimate = min((own for own, _ in turns), key=lambda own: own.seconds)
        poses, seconds = min((peer for _, peer in turns), key=lambda peer: peer[1])
        ratios.append(seconds / estimate.seconds)
        errors.append(error_of(estimate.model, graph, false))
        print(
            f'| {name} | {estimate.seconds:.3f} | {errors[-1]:.2f} | {seconds:.2f} '
            f'| {error_of(poses, graph, false):.2f} | {ratios[-1]:.1f} |',
            flush=True,
        )
    speed_up = np.exp(np.log(ratios).mean())
    print(f'\nGeometric mean: {speed_up:.1f} times as fast.')
    return speed_up >= _LEAST_SPEED_UP and max(errors) <= _MOST_ERROR


def gtsam_edges(graph: rp.PoseGraph, chosen: np.ndarray) -> gtsam.NonlinearFactorGraph:
    planar, factors = graph.planar, gtsam.NonlinearFactorGraph()
    axes = _PLANAR_AXES if planar else _SPATIAL_AXES
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    for row in np.flatnonzero(chosen):
        noise = gtsam.noiseModel.Gaussian.Information(graph.information[row][np.ix_(axes, axes)])
        factors.add(between(*map(int, graph.edges[row]), _pose(graph.measurements[row], planar), noise))
    return factors


def _gtsam_gnc(graph: rp.PoseGraph) -> tuple[np.ndarray, float]:
    """The poses, and the seconds without building its input. The odometry is the start, and is trusted."""
    planar, network = graph.planar, Network(graph)
    factors, start = gtsam_edges(graph, np.ones(len(graph.edges), bool)), gtsam.Values()
    for place, pose in enumerate(network.dead_reckoning[network.pose_rank]):
        start.insert(place, _pose(pose, planar))
    at = start.atPose2 if planar else start.atPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    factors.add(prior(0, at(0), gtsam.noiseModel.Unit.Create(3 if planar else 6)))
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers([*np.flatnonzero(graph.odometry).tolist(), len(graph.edges)])

    started = time.perf_counter()
    optimizer = gtsam.GncLMOptimizer(factors, start, parameters)
    optimizer.setInlierCostThresholdsAtProbability(_INLIER_PROBABILITY)
    result = optimizer.optimize()
    seconds = time.perf_counter() - started

    poses = [gtsam.Pose3(result.atPose2(i)) if planar else result.atPose3(i) for i in range(len(graph.keys))]
    return np.array([pose.matrix() for pose in poses]), seconds


def _pose(matrix: np.ndarray, planar: bool) -> gtsam.Pose2 | gtsam.Pose3:
    if planar:
        return gtsam.Pose2(matrix[0, 3], matrix[1, 3], np.arctan2(matrix[1, 0], matrix[0, 0]))
    return gtsam.Pose3(matrix)
