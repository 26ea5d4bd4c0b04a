import json
from dataclasses import replace

import numpy as np
import pytest
from pose_graphs import drive, jitter, planar, square

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.geometry.poses import inverse
from robust_perception.graph.certificate import certify_poses, chordal_bound
from robust_perception.graph.chordal import ChordalEdges
from robust_perception.graph.factors import Factors, moved
from robust_perception.graph.least_squares import LeastSquares, cost_of

COUNT = 24
ANCHOR = np.array([0])


def ring(size, noise=0.01):
    """Factors round a circle, in 2D (size 3) or 3D (size 6), and the truth."""
    random, sigmas = np.random.default_rng(0), noise * np.array([1, 1, size == 6, size == 6, size == 6, 1])
    truth = np.array([planar(yaw=2 * np.pi * k / COUNT) @ planar(y=-0.5) for k in range(COUNT)])
    ends = np.array([(k, (k + 1) % COUNT) for k in range(COUNT)])
    motions = np.array([inverse(truth[i]) @ truth[j] @ jitter(random, sigmas) for i, j in ends])
    return Factors(ends, motions, np.tile(np.diag(np.linspace(80, 120, size)), (COUNT, 1, 1))), truth


def settled(edges, poses):
    return LeastSquares(COUNT, edges).minimise(edges, poses, 1e-12, 200)[0]


@pytest.mark.parametrize('size', [3, 6])
def test_the_chordal_errors_are_those_of_the_matrix_and_have_these_derivatives(size):
    edges, poses = ring(size, noise=0.5)
    chordal = ChordalEdges.like(edges)
    product = chordal.matrix(COUNT) @ np.concatenate(chordal.stacked(poses))
    assert np.sum(product**2) == pytest.approx(cost_of(chordal, poses))
    errors, jacobians = chordal.linearised(poses)
    twists = np.random.default_rng(1).normal(0, 1e-7, (COUNT, size))
    change = chordal.errors(moved(poses, twists)[0]) - errors
    assert change == pytest.approx(np.einsum('meij,mej->mi', jacobians, twists[edges.ends]), abs=1e-9)


@pytest.mark.parametrize('size', [3, 6])
def test_a_ring_is_certified_but_not_wound_up_or_bent(size):
    edges, truth = ring(size)
    best = settled(edges, truth)
    assert certify_poses(edges, best).certified

    wound = settled(edges, np.tile(np.eye(4), (COUNT, 1, 1)))
    assert cost_of(edges, wound) > 100 * cost_of(edges, best)
    certificate = certify_poses(edges, wound)
    assert not certificate.certified
    assert certificate.gap > 0.9

    best[5] = best[5] @ planar(0.02)  # The chordal descent repairs this, which must not vouch for it.
    certificate = certify_poses(edges, best)
    assert not certificate.certified
    assert certificate.gap > 0.1


@pytest.mark.parametrize('size', [3, 6])
def test_the_bound_from_any_poses_is_below_the_least_cost(size):
    edges, truth = ring(size, noise=0.05)
    chordal, random = ChordalEdges.like(edges), np.random.default_rng(2)
    best = settled(chordal, truth)
    least = cost_of(chordal, best)
    nearby = [moved(best, random.normal(0, each, (COUNT, size)))[0] for each in (0, 1e-4, 1e-3, 0.1)]
    bounds = [chordal_bound(chordal, poses, ANCHOR) for poses in nearby]
    assert least * (1 - 1e-5) < bounds[0]
    assert max(bounds) <= least


@pytest.mark.parametrize('flat', [True, False])
def test_the_accepted_edges_are_certified_on_request(flat):
    graph = drive(1, 120, planar=flat).graph
    asked, plain = rp.optimize_graph(graph, certify=True), rp.optimize_graph(graph)
    assert (asked.certified, plain.certified, plain.gap) == (True, False, None)
    assert np.array_equal(asked.model, plain.model)
    assert asked.details['chordal_distance'] < 0.5


@pytest.mark.parametrize('noise', [0, 1])
@pytest.mark.parametrize('loops', [[], [(0, 40), (1, 41), (2, 42)]])
def test_exact_graphs_trees_and_separate_parts_at_utm_are_certified(loops, noise):
    graph = square(loops, noise=noise)[0]
    kept, far = graph.edges[:, 0] != 45, np.tile(planar(5e5, 5e6, 1), (51, 1, 1))
    fields = {
        name: getattr(graph, name)[kept] for name in ('edges', 'measurements', 'information', 'odometry')
    }
    estimate = rp.optimize_graph(replace(graph, keys=range(51), poses=far, **fields), certify=True)
    assert (estimate.details['parts'], estimate.certified) == (3, True)


@pytest.mark.parametrize('name', ['CSAIL', 'intel', 'sphere2500'])
def test_the_command_certifies_real_graphs(name, data, capsys):
    assert main(['graph', str(data / 'graphs' / f'{name}.g2o'), '--certify', '--json']) == 0
    result = json.loads(capsys.readouterr().out)
    assert result['certified'] is True
    assert result['gap'] < 1e-5
