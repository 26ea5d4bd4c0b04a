from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from pose_graphs import SIGMAS, distance, drive, error_of, jitter, planar, with_edge_values, with_rows

import robust_perception as rp
from benchmarks.real_graphs import aligned_error, bicocca_survey, spoiled
from robust_perception.graph.robust import joining
from robust_perception.simulation.town import lane_pose


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('flat', [True, False])
@pytest.mark.parametrize(('false_share', 'in_runs'), [(0.0, False), (0.9, False), (0.5, True)])
def test_a_drive_keeps_its_true_loops_and_no_others(seed, flat, false_share, in_runs):
    graph, _, false = drive(seed, 400, false_share, planar=flat, in_runs=in_runs)
    estimate = rp.optimize_graph(graph)
    assert error_of(estimate, graph, false) < 0.05
    assert estimate.inliers[~false & ~graph.odometry].mean() >= 0.98
    assert np.count_nonzero(estimate.inliers & false) <= 0.002 * false.sum()


@pytest.mark.parametrize(('loops', 'odometry'), [(1e-4, 1e-4), (1e4, 1e4), (1e3, 1), (1, 1e3)])
def test_information_that_is_wrong_by_orders_of_magnitude_changes_no_verdict(loops, odometry):
    graph, truth, false = drive(5)
    factors = np.where(graph.odometry, odometry, loops)[:, None, None]
    estimate = rp.optimize_graph(replace(graph, information=factors * graph.information))
    assert np.array_equal(estimate.inliers, ~false)
    assert distance(estimate.model, truth) < 0.25
    # Odometry's drift hides the loops' own noise, so the bound is sharp only if both are off alike.
    if loops == odometry:
        assert 5 < estimate.noise_bound / np.sqrt(loops) < 20


def test_with_no_true_loop_none_is_accepted():
    for seed in range(4):
        graph, _, false = drive(seed, 400, 0.7)
        estimate = rp.optimize_graph(with_rows(graph, graph.odometry | false))
        assert (estimate.ok, estimate.details['accepted']) == (True, 0)


def robots(seed, cuts, **options):
    """One drive, cut into stretches that only loops link."""
    graph, truth, false = drive(seed, 600, **options)
    kept = ~(graph.odometry & np.isin(graph.edges[:, 0], cuts))
    return with_rows(graph, kept), truth, false[kept]


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('options', [{}, {'planar': False}, {'in_runs': True}])
def test_robots_are_joined_by_their_true_loops(seed, options):
    graph, truth, false = robots(seed, [199, 399], **options)
    estimate = rp.optimize_graph(graph)
    assert estimate.details['parts'] == 1
    assert distance(estimate.model, truth) < 0.3
    assert not np.any(estimate.inliers & false)


@pytest.mark.parametrize('seed', range(12))
def test_robots_are_joined_by_one_cluster_of_loops_that_drift_apart(seed):
    random = np.random.default_rng(seed)
    truth = [lane_pose(5 * step + 2 * back, back) for back in (False, True) for step in range(15)]
    steps = [(k, k + 1) for k in range(29) if k != 14]
    loops = [(k, k + 15) for k in range(15)] + [(k + 1, k + 15) for k in range(14)]
    real = [2 * SIGMAS] * len(steps) + [SIGMAS / 40] * len(loops)
    graph = rp.PoseGraph(
        keys=range(30),
        edges=steps + loops,
        measurements=[
            np.linalg.solve(truth[i], truth[j]) @ jitter(random, sigmas)
            for (i, j), sigmas in zip(steps + loops, real, strict=True)
        ],
        information=[np.diag(each**-2.0) for each in [SIGMAS / 10] * len(steps) + real[len(steps) :]],
        odometry=np.arange(len(real)) < len(steps),
    )
    assert rp.optimize_graph(graph).inliers.mean() > 0.9


def test_many_visits_to_one_map_are_joined_in_a_few_solves(monkeypatch):
    random, length, visits = np.random.default_rng(0), 12, 40
    truth = [lane_pose(5 * step + visit / 20) for visit in range(visits) for step in range(length)]
    steps = [(k, k + 1) for k in range(len(truth) - 1) if (k + 1) % length]
    edges = steps + [(k % length, k) for k in range(length, len(truth))]
    graph = rp.PoseGraph(
        keys=range(len(truth)),
        edges=edges,
        measurements=[np.linalg.solve(truth[i], truth[j]) @ jitter(random, SIGMAS) for i, j in edges],
        information=[np.diag(SIGMAS**-2.0)] * len(edges),
        odometry=np.arange(len(edges)) < len(steps),
    )
    monkeypatch.setattr(joining, 'Hypothesis', solves := Mock(wraps=joining.Hypothesis))
    estimate = rp.optimize_graph(graph)
    assert estimate.details['parts'] == 1
    assert distance(estimate.model, np.linalg.solve(truth[0], truth)) < 0.3
    assert solves.call_count < 5


@pytest.mark.parametrize('seed', range(3))
def test_lone_loops_to_three_other_visits_outvote_an_alias_to_the_map(seed):
    random, angles = np.random.default_rng(seed), np.pi / 30 * np.r_[0:60, np.tile(np.arange(10), 4)]
    truth = [planar(10 * np.sin(each), 10 - 10 * np.cos(each), each) for each in angles]
    steps = [(k, k + 1) for k in range(99) if k < 59 or (k + 1) % 10]
    to_map = [(0, 59), (1, 58), *((k, visit + k) for visit in (60, 70, 80) for k in (0, 3, 6, 9))]
    true, aliased = [*steps, *to_map, (61, 91), (74, 94), (88, 98)], [(32, 92), (37, 97)]
    motions = [np.linalg.solve(truth[i], truth[j]) for i, j in true] + [np.eye(4)] * len(aliased)
    graph = rp.PoseGraph(
        keys=range(100),
        edges=true + aliased,
        measurements=[each @ jitter(random, SIGMAS * (1, 1, 0, 0, 0, 1)) for each in motions],
        information=[np.diag(SIGMAS**-2.0)] * len(motions),
        odometry=np.arange(len(motions)) < len(steps),
    )
    assert rp.optimize_graph(graph).inliers[-5:].tolist() == [True, True, True, False, False]


@pytest.mark.parametrize('seed', range(3))
def test_robots_that_only_false_loops_link_stay_apart(seed):
    graph, _, false = robots(seed, [299])
    across = (graph.edges[:, 0] < 300) != (graph.edges[:, 1] < 300)
    estimate = rp.optimize_graph(with_rows(graph, false | ~across))
    assert np.array_equal(estimate.details['part_of_pose'], np.arange(600) >= 300)
    assert 'solved apart' in estimate.reason


@pytest.mark.parametrize('flat', [True, False])
@pytest.mark.parametrize('slip', [planar(yaw=1.0), planar(6, 2), planar()])
def test_distrusted_odometry_loses_the_edge_that_slipped_and_no_other(flat, slip):
    graph, truth, false = drive(8, planar=flat)
    row = np.flatnonzero(graph.odometry)[120]
    slipped = with_edge_values(graph, 'measurements', row, graph.measurements[row] @ slip)
    assert rp.optimize_graph(slipped).inliers[graph.odometry].all()
    estimate = rp.optimize_graph(slipped, trust_odometry=False)
    false[row] = not np.allclose(slip, np.eye(4))
    assert np.array_equal(estimate.inliers, ~false)
    assert estimate.details['rejected_odometry'] == false[row]
    assert distance(estimate.model, truth) < 0.2


@pytest.mark.parametrize(
    ('name', 'mode', 'rate'),
    [
        ('CSAIL', 'replace', 0.9),
        ('intel', 'alias', 0.5),
        ('kitti_00', 'add', 0.9),
        ('parking-garage', 'replace', 0.5),
    ],
)
def test_public_graphs_with_false_loops(data, name, mode, rate):
    graph, false = spoiled(data, name, mode, rate, 1)
    assert error_of(rp.optimize_graph(graph), graph, false) < 0.5


def test_bicocca_follows_its_survey(data):
    estimate, (places, survey) = (
        rp.optimize_graph(rp.read_graph(data / 'graphs/bicocca/B25b_0.000.g2o')),
        bicocca_survey(data),
    )
    assert aligned_error(estimate.model[places, :3, 3], survey) < 1.2


def test_a_robot_that_two_unlike_placings_fit_equally_well_stays_apart():
    graph, truth, false = robots(0, [299], false_share=0.0)
    across = np.flatnonzero((graph.edges[:, 0] < 300) != (graph.edges[:, 1] < 300))
    first = truth[graph.edges[across, 0]]
    elsewhere = np.linalg.inv(first) @ planar(25, -10, 2.0) @ first @ graph.measurements[across]
    doubled = with_rows(graph, np.append(np.arange(len(false)), across))
    doubled = with_edge_values(doubled, 'measurements', slice(len(false), None), elsewhere)
    assert rp.optimize_graph(doubled).details['parts'] == 2


def test_the_eight_robots_in_the_tunnels_are_joined(data):
    assert rp.optimize_graph(rp.read_graph(data / 'graphs/tunnels')).details['parts'] == 1
