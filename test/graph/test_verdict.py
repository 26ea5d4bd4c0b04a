"""No wrong map is called ok, and the right one is not refused."""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import pytest
from pose_graphs import drive, error_of, jitter, planar, with_edge_values, with_rows

import robust_perception as rp
from robust_perception.graph.robust import auto

LAP = 400


def graph_of(truth, loops, claims, sigmas, seed=0):
    """Odometry along `truth` with these deviations of position and heading, and loops of a tenth of them."""
    random, steps = np.random.default_rng(seed), list(pairwise(range(len(truth))))
    motions = [*np.linalg.solve(truth[:-1], truth[1:]), *claims]
    deviations = [np.repeat(sigmas, 3)] * len(steps) + [np.repeat(sigmas, 3) / 10] * len(loops)
    flat = np.array([1, 1, 0, 0, 0, 1])
    return rp.PoseGraph(
        keys=range(len(truth)),
        edges=steps + list(loops),
        measurements=[
            each @ jitter(random, flat * own) for each, own in zip(motions, deviations, strict=True)
        ],
        information=[np.diag(each**-2.0) for each in deviations],
        odometry=np.arange(len(motions)) < len(steps),
    )


def ring(count=LAP + 26):
    return np.array(list(accumulate([np.eye(4)] + [planar(1, 0, 2 * np.pi / LAP)] * (count - 1), np.matmul)))


def closed_ring(seed, true, false, sigmas=(0.05, 0.01)):
    """One lap, a cluster of true loops at its end, and false ones that claim one place. And their mask."""
    truth, random = ring(), np.random.default_rng(seed)
    others = [(i, j) for i, j in random.integers(LAP, size=(3 * false, 2)) if 50 < abs(i - j) < LAP - 50]
    loops = [(k, k + LAP) for k in range(true)] + others[:false]
    graph = graph_of(truth, loops, [np.eye(4)] * len(loops), sigmas, seed)
    return graph, np.arange(len(graph.edges)) >= len(truth) - 1 + true


def deviations(estimate, truth):
    """Of the worst pose."""
    sigmas = np.sqrt(np.trace(estimate.covariance[1:, :3, :3], axis1=1, axis2=2))
    return np.max(np.linalg.norm((estimate.model - truth)[1:, :3, 3], axis=1) / sigmas)


@pytest.mark.parametrize('seed', range(2, 5))
def test_false_loops_alone_do_not_fold_the_map(seed):
    estimate = rp.optimize_graph(closed_ring(seed, 0, 150)[0])
    assert (estimate.ok, estimate.details['accepted'], estimate.details['solved_by']) == (True, 0, 'odometry')


@pytest.mark.parametrize('seed', range(3))
def test_a_stretch_that_no_loop_touches_does_not_hide_a_fold(seed):
    random, count = np.random.default_rng(seed), 105
    loops = [(i, j) for i, j in random.integers(80, size=(90, 2)) if j - i > 10]
    steps = [planar(5) @ jitter(random, np.full(6, 0.1)) for _ in range(count - 1)]
    graph = rp.PoseGraph(
        keys=range(count),
        edges=[*pairwise(range(count)), *loops],
        measurements=steps + [jitter(random, np.repeat([3.0, 1.0], 3)) for _ in loops],
        information=np.tile(np.eye(6), (len(steps) + len(loops), 1, 1)),
        odometry=np.arange(len(steps) + len(loops)) < len(steps),
    )
    estimate = rp.optimize_graph(graph)
    assert (estimate.ok, estimate.details['accepted']) == (True, 0)


@pytest.mark.parametrize('seed', range(7, 10))
def test_one_cluster_after_long_drift_is_found_among_ten_times_as_many_false_loops(seed):
    graph, false = closed_ring(seed, 20, 200)
    assert np.array_equal(rp.optimize_graph(graph).inliers, ~false)


@pytest.mark.parametrize('seed', range(2))
@pytest.mark.parametrize('count', [0, 26])
def test_identity_information_changes_no_verdict(seed, count):
    graph, false = closed_ring(seed, 26, count)
    estimate = rp.optimize_graph(with_edge_values(graph, 'information', slice(None), np.eye(6)))
    assert np.array_equal(estimate.inliers, ~false)


def test_the_covariance_allows_for_a_lone_loop_being_false():
    truth = ring(LAP + 1)
    estimate = rp.optimize_graph(graph_of(truth, [(0, LAP)], [planar(4, 0)], (0.05, 0.004)))
    assert estimate.inliers.all()
    assert deviations(estimate, truth) < 5


def test_loops_that_bear_each_other_out_leave_the_covariance_tight():
    truth, loops = ring(2 * LAP), [(k, k + LAP) for k in range(0, LAP, 40)]
    estimate = rp.optimize_graph(graph_of(truth, loops, [np.eye(4)] * len(loops), (0.05, 0.004)))
    assert estimate.inliers.all()
    assert np.sqrt(estimate.covariance[LAP, 0, 0]) < 0.05


def two_claims(offsets):
    """Each offset is claimed by a cluster of its own, and the drift can explain either."""
    truth, loops, claims = ring(LAP + 90), [], []
    for offset in offsets:
        loops += [(k, k + LAP) for k in range(90)]
        claims += [np.linalg.solve(truth[k], planar(offset) @ truth[k]) for k in range(90)]
    graph = graph_of(truth, loops, claims, (0.05, 0.01))
    exact = [*np.linalg.solve(truth[:-1], truth[1:]), *claims]
    return replace(graph, measurements=exact)


def test_two_maps_that_are_equally_likely_are_refused():
    estimate = rp.optimize_graph(two_claims([-8, 8]))
    assert (estimate.status, estimate.model) == ('ambiguous', None)
    assert 'contradict' in estimate.reason


@pytest.mark.parametrize('offset', [-8, 8])
def test_either_of_them_alone_is_an_answer(offset):
    estimate = rp.optimize_graph(two_claims([offset]))
    assert estimate.ok
    assert estimate.inliers.all()


def test_loops_that_slide_along_a_corridor_do_not_stretch_the_odometry():
    random = np.random.default_rng(0)
    truth = np.array([planar(min(k, 200 - k)) for k in range(200)])
    slides = random.integers(5, 30, 60) * random.choice([-1, 1], 60)
    loops = [(k, min(199, 200 - k + slide)) for k, slide in zip(range(5, 65), slides, strict=True)]
    estimate = rp.optimize_graph(graph_of(truth, loops, [np.eye(4)] * 60, (0.05, 0.01)))
    assert not estimate.ok or deviations(estimate, truth) < 10


def test_odometry_as_coarse_as_its_steps_is_solved_if_it_says_so():
    truth, loops = ring(2 * LAP), [(k, k + LAP) for k in range(0, LAP, 2)]
    graph = graph_of(truth, loops, [np.eye(4)] * len(loops), (0.8, 0.01))
    estimate = rp.optimize_graph(graph)
    assert estimate.ok
    assert estimate.inliers.mean() > 0.99


def test_gnc_mint_proposes_when_the_quick_proposers_find_nothing(monkeypatch):
    graph, _, false = drive(0, 300)
    assert rp.optimize_graph(graph).details['solved_by'] == 'surest_first'
    monkeypatch.setattr(auto, 'resumed', lambda start, _: start)
    monkeypatch.setattr(auto, 'with_heading_bias', lambda odometry, _: odometry)
    monkeypatch.setattr(auto, '_rivals', lambda *_: iter([]))
    estimate = rp.optimize_graph(graph)
    assert estimate.details['solved_by'] == 'gnc_mint'
    assert error_of(estimate, graph, false) < 0.05


def test_a_named_method_is_credited_with_its_own_answer():
    graph = drive(0, 200).graph
    assert rp.optimize_graph(graph, 'gnc_tls').details['solved_by'] == 'gnc_tls'
    assert rp.optimize_graph(with_rows(graph, graph.odometry), 'gnc_tls').details['solved_by'] == 'odometry'
