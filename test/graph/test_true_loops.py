"""A graph whose loops are all true keeps them."""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import pytest
from pose_graphs import jitter, planar

import robust_perception as rp

REVISITS = [(k, k + 100) for k in range(0, 100, 10)]


def laps(count, lap, loops, seed, turn=0.005, bias=0.0):
    """In 3D, round a flat circle. Each step has the stated noise, and turns too far by `bias`."""
    random, step = np.random.default_rng(seed), planar(1, 0, 2 * np.pi / lap)
    truth = np.array(list(accumulate([np.eye(4)] + [step] * (count - 1), np.matmul)))
    edges = np.array([*pairwise(range(count)), *loops])
    odometry = np.arange(len(edges)) < count - 1
    sigmas = np.where(odometry[:, None], np.repeat([0.02, turn], 3), np.repeat([0.02, 0.005], 3))
    motions = np.linalg.solve(truth[edges[:, 0]], truth[edges[:, 1]])
    motions[odometry] = motions[odometry] @ planar(yaw=bias)
    return rp.PoseGraph(
        keys=range(count),
        edges=edges,
        measurements=motions @ np.array([jitter(random, each) for each in sigmas]),
        information=np.eye(6) / sigmas[:, None] ** 2,
        odometry=odometry,
    )


def keeps_all(graph, **settings):
    estimate = rp.optimize_graph(graph, **settings)
    return estimate.ok and estimate.inliers.all()


@pytest.mark.parametrize('bound', [4, 10, 100])
def test_a_generous_bound_loses_no_loop(bound):
    graph = laps(200, 100, REVISITS, 3)
    assert keeps_all(replace(graph, information=0 * graph.information), noise_bound=bound)


@pytest.mark.parametrize(('count', 'turn'), [(200, 0.01), (400, 0.005), (1000, 0.002)])
def test_one_loop_mostly_closes_a_long_flat_lap(count, turn):
    assert sum(keeps_all(laps(count, count, [(0, count - 1)], seed, turn)) for seed in range(8)) >= 6


def test_odometry_that_is_coarse_only_in_height_is_not_refused():
    graph = laps(200, 100, [(k, k + 100) for k in range(100)], 0)
    measurements = graph.measurements.copy()
    measurements[graph.odometry, 2, 3] += np.random.default_rng(0).normal(0, 0.7, 199)
    estimate = rp.optimize_graph(replace(graph, measurements=measurements))
    assert estimate.ok
    assert estimate.inliers[~graph.odometry].mean() > 0.9


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize(('bias', 'count'), [(0.003, 1), (0.01, 2), (-0.01, 3), (0.02, 4)])
def test_a_few_loops_overrule_a_biased_heading(bias, count, seed):
    assert keeps_all(laps(200, 100, REVISITS[::3][:count], seed, turn=0.002, bias=bias))


def test_a_bias_is_found_along_reversed_edges_and_about_a_cameras_axis():
    graph = laps(200, 100, REVISITS[:4:3], 0, turn=0.002, bias=0.01)
    camera = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])
    edges, measurements = graph.edges.copy(), camera @ graph.measurements @ camera.T
    edges[::2], measurements[::2] = edges[::2, ::-1], np.linalg.inv(measurements[::2])
    estimate = rp.optimize_graph(replace(graph, edges=edges, measurements=measurements))
    assert estimate.inliers.all()
    assert estimate.details['solved_by'] == 'heading_bias'


@pytest.mark.parametrize('seed', range(3))
def test_a_bias_does_not_excuse_loops_that_miss_in_position(seed):
    graph = laps(200, 100, [(0, 100), (30, 130)], seed, turn=0.002)
    measurements = graph.measurements.copy()
    measurements[-2:] = measurements[-2:] @ planar(yaw=1.0)
    estimate = rp.optimize_graph(replace(graph, measurements=measurements))
    assert (estimate.ok, estimate.details['accepted']) == (True, 0)
