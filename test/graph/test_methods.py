from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from pose_graphs import drive, error_of, planar, with_edge_values

import robust_perception as rp
from benchmarks.hunt.graphs import Trial, judged
from benchmarks.real_graphs import least_squares, spoiled
from robust_perception.graph.robust import problem
from robust_perception.graph.robust.methods import ESTIMATORS
from robust_perception.simulation.town import road_pose


@pytest.mark.parametrize('method', ESTIMATORS)
@pytest.mark.parametrize('flat', [True, False])
@pytest.mark.parametrize('false_share', [0.0, 0.5])
def test_each_estimator_cleans_a_drive(method, flat, false_share):
    graph, _, false = drive(0, 200, false_share, planar=flat)
    estimate = rp.optimize_graph(graph, method)
    assert error_of(estimate, graph, false) < 0.1
    assert not np.any(estimate.inliers & false)
    assert estimate.inliers[~false & ~graph.odometry].mean() > 0.9


@pytest.mark.parametrize('seed', [3, 4, 5])
def test_trimming_recovers_when_least_squares_starts_it_far_off(seed):
    graph, _, false = drive(seed, 200, 0.8)
    assert error_of(rp.optimize_graph(graph, 'adapt_mint'), graph, false) < 0.1


def test_loops_that_would_fill_the_matrix_are_solved_without_it(monkeypatch):
    monkeypatch.setattr(problem, '_MOST_WORK', 8.0)
    graph, _, false = drive(1, 200)
    assert np.array_equal(rp.optimize_graph(graph, 'gnc_tls', noise_bound=4).inliers, ~false)


@pytest.mark.parametrize('method', ['auto', *ESTIMATORS])
def test_a_given_bound_is_used(method):
    graph, _, false = drive(2, 200)
    estimate = rp.optimize_graph(graph, method, noise_bound=4.5)
    assert estimate.noise_bound == 4.5
    assert error_of(estimate, graph, false) < 0.1


@pytest.mark.parametrize('method', ['auto', *ESTIMATORS])
def test_a_bound_far_below_the_noise_is_refused(method):
    estimate = rp.optimize_graph(drive(2, 200).graph, method, noise_bound=0.01)
    assert (estimate.status, estimate.model) == ('no_consensus', None)
    assert 'raise noise_bound' in estimate.reason


@pytest.mark.parametrize('method', ['auto', *ESTIMATORS])
def test_a_bound_that_admits_false_loops_gives_no_wrong_map(method):
    graph, _, false = drive(3, 200)
    estimate = rp.optimize_graph(graph, method, noise_bound=1e4)
    assert estimate.status == 'ambiguous' or error_of(estimate, graph, false) < 0.5


def test_an_estimator_that_breaks_down_is_refused():
    graph = drive(3, 200).graph
    estimate = rp.optimize_graph(graph, 'gnc_tls', noise_bound=1e4)
    assert (estimate.status, estimate.model) == ('ambiguous', None)
    assert 'use the method auto' in estimate.reason


def test_an_estimator_can_distrust_the_odometry():
    graph, _, false = drive(8)
    row = np.flatnonzero(graph.odometry)[120]
    slipped = with_edge_values(graph, 'measurements', row, graph.measurements[row] @ planar(yaw=1.0))
    false[row] = True
    estimate = rp.optimize_graph(slipped, 'gnc_tls', noise_bound=5, trust_odometry=False)
    assert np.array_equal(estimate.inliers, ~false)


@pytest.mark.parametrize('method', ['auto', *ESTIMATORS])
def test_a_deadline_gives_no_wrong_map(method):
    graph, _, false = drive(4, 200)
    estimate = rp.optimize_graph(graph, method, deadline=1e-9)
    assert not estimate.ok or not np.any(estimate.inliers & false)


def test_gnc_admits_no_false_loop_that_fits_by_bending_soft_odometry(data):
    graph, false = spoiled(data, 'CSAIL', 'replace', 0.9, 4)
    assert np.array_equal(rp.optimize_graph(graph, 'gnc_tls', noise_bound=3.37).inliers, ~false)


@pytest.mark.parametrize('method', ['gnc_tls', 'adapt_mint'])
def test_a_false_loop_that_bends_soft_odometry_is_refused_where_overconfident_loops_widen_the_bound(method):
    random, truth = np.random.default_rng(0), np.array([road_pose(1.5 * each) for each in range(160)])
    edges = np.array([*pairwise(range(160)), (2, 149), (6, 150), (6, 154), (13, 69)])
    measurements = np.linalg.solve(truth[edges[:, 0]], truth[edges[:, 1]])
    measurements[:, :3, 3] += random.normal(0, 0.02, (len(edges), 3))
    measurements[-1] = np.eye(4)
    sigmas = [[0.05] * 3 + [0.005] * 3] * 159 + [[1e-3] * 3 + [5e-5] * 3] * 3 + [[0.03] * 6]
    information = np.eye(6) / np.square(sigmas)[:, None]
    graph = rp.PoseGraph(
        keys=range(160),
        edges=edges,
        measurements=measurements,
        information=information,
        odometry=np.arange(len(edges)) < 159,
    )
    estimate = rp.optimize_graph(graph, method, noise_bound=200)
    assert not (estimate.ok and estimate.inliers[-1])


def test_one_loop_that_fits_by_luck_does_not_shrink_the_covariance(data):
    graph, false = spoiled(data, 'MIT', 'replace', 0.5, 1)
    trial = Trial(graph, false, [least_squares(graph, ~false)], '', '')
    assert judged(trial, rp.optimize_graph(graph))[0] in ('right', 'loose')


def test_a_false_loop_that_bends_a_graph_of_long_steps_is_refused():
    graph, _, false = drive(0, 200, 0.0)
    measurements, scales = graph.measurements.copy(), np.repeat([7.5, 1.0], 3)
    measurements[:, :3, 3] *= 7.5
    last = np.flatnonzero(~graph.odometry)[-1]
    measurements[last], false[last] = measurements[last] @ planar(40), True
    graph = replace(
        graph, measurements=measurements, information=graph.information / np.outer(scales, scales)
    )
    assert error_of(rp.optimize_graph(graph, 'gnc_tls', noise_bound=100), graph, false) < 0.1
    assert rp.optimize_graph(graph, 'gnc_tls', noise_bound=300).status == 'ambiguous'
