"""A few of the cases of benchmarks/graph_confidence.py."""

from dataclasses import replace

import numpy as np
import pytest
from pose_graphs import drive

from benchmarks.graph_confidence import LEAST, MOST, Case, coverage, from_edges, in_batch
from robust_perception.graph.calibration import widening
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network


@pytest.mark.parametrize(
    ('planar', 'case'),
    [(True, Case('', 100, loops=0.1, odometry=0.1)), (False, Case('', 100, odometry=1 / 3))],
    ids=['2D', '3D'],
)
def test_the_true_pose_is_inside_the_region_about_as_often_as_it_says(planar, case):
    assert LEAST <= coverage(case, planar, in_batch, 50) <= MOST


def test_the_pose_that_the_node_publishes_between_solves_is_too():
    assert LEAST <= coverage(Case('', 150, loops=10, odometry=10), True, from_edges, 15) <= MOST


@pytest.mark.parametrize('factors', [(1.0, 1.0), (0.8, 1.25), (1.25, 0.8)])
def test_widening_finds_how_the_noise_is_split(factors):
    graph, truth, _ = drive(0, 3000, 0.0)
    information = graph.information * np.where(graph.odometry, *factors[::-1])[:, None, None] ** 2
    network = Network(replace(graph, information=information))
    solver = LeastSquares(network.count, network.edges)
    poses = solver.minimise(network.edges, truth, 1e-6).poses
    assert widening(solver, network.edges, network.odometry, poses) == pytest.approx(factors, rel=0.1)
