"""A change of frame moves the answer with it. One of unit, order or names changes nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from pose_graphs import distance, drive, jitter, with_edge_values, with_rows

import robust_perception as rp


@pytest.fixture(scope='module', params=[(6, True), (7, True), (8, False), (9, False)], ids=str)
def solved(request):
    seed, flat = request.param
    graph = drive(seed, 200, planar=flat, in_runs=seed % 2).graph
    return graph, rp.optimize_graph(graph)


@pytest.fixture
def random(solved):
    return np.random.default_rng(len(solved[0].edges))


def test_a_second_run_is_identical(solved):
    graph, first = solved
    again = rp.optimize_graph(graph)
    assert np.array_equal(again.model, first.model)
    assert np.array_equal(again.covariance, first.covariance)


def test_the_edges_may_come_in_any_order(solved, random):
    graph, first = solved
    order = random.permutation(len(graph.edges))
    shuffled = rp.optimize_graph(with_rows(graph, order))
    assert np.array_equal(shuffled.inliers, first.inliers[order])
    assert np.array_equal(shuffled.model, first.model)
    assert np.array_equal(shuffled.covariance, first.covariance)


def test_an_edge_may_point_either_way(solved, random):
    graph, first = solved
    turned = random.random(len(graph.edges)) < 0.5
    backward = with_edge_values(graph, 'edges', turned, graph.edges[turned, ::-1])
    backward = with_edge_values(backward, 'measurements', turned, np.linalg.inv(graph.measurements[turned]))
    estimate = rp.optimize_graph(backward)
    assert np.array_equal(estimate.inliers, first.inliers)
    assert distance(estimate.model, first.model) < 0.02


@pytest.mark.parametrize('first_stays', [True, False])
def test_the_poses_may_have_any_names_in_any_order(solved, random, first_stays):
    graph, first = solved
    places = np.append(0, 1 + random.permutation(199)) if first_stays else random.permutation(200)
    keys = [2**64 - 1 - each if each % 2 else f'pose {each}' for each in range(200)]
    renamed = rp.optimize_graph(replace(graph, keys=keys, edges=places[graph.edges]))
    assert np.array_equal(renamed.inliers, first.inliers)
    assert np.allclose(
        np.linalg.inv(renamed.model[places[0]]) @ renamed.model[places], first.model, atol=1e-3
    )
    assert np.array_equal(renamed.covariance[places], first.covariance) == first_stays


@pytest.mark.parametrize('scale', [1e-3, 1e3])
def test_the_unit_of_length_scales_positions_and_nothing_else(solved, scale):
    graph, first = solved
    units, stretch = np.repeat([scale, 1.0], 3), np.diag([scale, scale, scale, 1.0])
    measurements = stretch @ graph.measurements @ np.linalg.inv(stretch)
    scaled = rp.optimize_graph(
        replace(graph, measurements=measurements, information=graph.information / np.outer(units, units))
    )
    assert np.array_equal(scaled.inliers, first.inliers)
    assert np.allclose(np.linalg.inv(stretch) @ scaled.model @ stretch, first.model, atol=1e-6)
    assert np.allclose(scaled.covariance / np.outer(units, units), first.covariance, rtol=1e-3, atol=1e-7)
    assert scaled.noise_bound == pytest.approx(first.noise_bound, rel=1e-4)


def test_the_map_and_its_covariance_move_with_the_first_pose(solved, random):
    graph, first = solved
    far = jitter(random, [4e6, 4e6, 100, 1, 1, 1])
    moved, turn = rp.optimize_graph(replace(graph, poses=far @ first.model)), np.kron(np.eye(2), far[:3, :3])
    assert np.array_equal(moved.inliers, first.inliers)
    assert np.allclose(moved.model, far @ first.model, rtol=0, atol=1e-6)
    assert np.allclose(moved.covariance, turn @ first.covariance @ turn.T)


def test_the_map_moves_with_the_sensor_on_the_robot(solved, random):
    graph, first = solved
    mount = jitter(random, [0.2, 0.2, 0, 0, 0, 1] if graph.planar else [0.2, 0.2, 0.2, 1, 1, 1])
    adjoint = np.kron(np.eye(2), mount[:3, :3])
    adjoint[:3, 3:] = np.cross(mount[:3, 3:], mount[:3, :3], axis=0)
    measurements = np.linalg.inv(mount) @ graph.measurements @ mount
    mounted = rp.optimize_graph(
        replace(graph, measurements=measurements, information=adjoint.T @ graph.information @ adjoint)
    )
    assert np.array_equal(mounted.inliers, first.inliers)
    assert np.allclose(mount @ mounted.model @ np.linalg.inv(mount), first.model, atol=1e-3)
