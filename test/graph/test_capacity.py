import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from loop_drives import Square, feed
from pose_graphs import drive, planar, square

import robust_perception as rp
from robust_perception.graph import capacity, posterior_samples
from robust_perception.graph.linear import ordering
from robust_perception.graph.linear.ordering import Pattern
from robust_perception.graph.parts import connected_parts
from robust_perception.limits import limit_on
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings


def chain_with(count, loops):
    return np.vstack([np.column_stack([np.arange(count - 1), np.arange(1, count)]), loops])


def straight_road(count, loops):
    edges = chain_with(count, loops)
    measurements = np.tile(np.eye(4), (len(edges), 1, 1))
    measurements[:, 0, 3] = edges[:, 1] - edges[:, 0]
    information = np.broadcast_to(np.diag([1e4] * 3 + [1e6] * 3), (len(edges), 6, 6))
    odometry = np.arange(len(edges)) < count - 1
    return rp.PoseGraph(
        keys=range(count), edges=edges, measurements=measurements, information=information, odometry=odometry
    )


@pytest.mark.parametrize('seed', range(6))
def test_the_pattern_and_the_parts_are_those_of_dense_elimination(seed):
    random, count = np.random.default_rng(seed), 150
    pairs = random.integers(count, size=(60 * (1 + seed), 2))
    if seed == 5:
        pairs = np.vstack([pairs, *([(hub, each) for each in range(count)] for hub in (3, 70))])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    pattern, linked = Pattern.within(count, pairs, count**2), np.eye(count, dtype=bool)
    linked[pairs[:, 0], pairs[:, 1]] = linked[pairs[:, 1], pairs[:, 0]] = True
    assert np.array_equal(
        connected_parts(count, pairs), np.argmax(np.linalg.matrix_power(linked, count), axis=1)
    )
    assert sorted(pattern.order) == list(range(count))
    for step in range(count):
        later = pattern.order[step:]
        neighbours = later[linked[later[0], later]]
        assert np.array_equal(pattern.poses[pattern.starts[step] : pattern.starts[step + 1]], neighbours)
        linked[np.ix_(neighbours, neighbours)] = True
    assert Pattern.within(count, pairs, len(pattern.poses)) is not None
    assert Pattern.within(count, pairs, len(pattern.poses) - 1) is None


def test_a_wide_map_is_dissected_and_keeps_the_pattern_of_its_elimination(monkeypatch):
    graph, _, false = drive(0, 30_000, 0.0)
    count, pairs = len(graph.keys), graph.edges[~false]
    greedy = Pattern.within(count, pairs, 10**8)
    monkeypatch.setattr(ordering, '_WORTH_DISSECTING', 0)
    pattern = Pattern.within(count, pairs, 10**8)
    assert pattern.work < greedy.work
    later = [set() for _ in range(count)]
    for first, second in np.sort(pattern.place[pairs]).tolist():
        later[first].add(second)
    for step, linked in enumerate(later):
        row = pattern.place[pattern.poses[pattern.starts[step] : pattern.starts[step + 1]]]
        assert row.tolist() == [step, *sorted(linked)]
        if linked:
            later[min(linked)] |= linked - {min(linked)}


def test_a_dock_that_every_pose_sees_causes_no_fill():
    count = 200_000
    pairs = chain_with(count, np.column_stack([np.zeros(count - 2, int), np.arange(2, count)]))
    assert Pattern.within(count, pairs, 4 * count) is not None


def test_too_many_poses_or_edges_are_refused_before_they_are_read():
    graph = square([])[0]
    with pytest.raises(rp.InputError, match='2,000,001 poses, and the limit is 2,000,000'):
        replace(graph, keys=range(limit_on('poses') + 1))
    with pytest.raises(rp.InputError, match='edges, and the limit is 5,000,000'):
        replace(graph, edges=np.broadcast_to([0, 1], (10**12, 2)))


def test_a_graph_that_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, 'usable_memory', lambda: 10**8)
    with pytest.raises(rp.InputError, match=r'50,000 poses .* needs about 0\.1\d GB .* may use 0\.10 GB'):
        rp.optimize_graph(straight_road(50_000, [(0, 9)]))


def test_a_node_that_runs_out_of_memory_says_so_and_keeps_its_transform(monkeypatch):
    road = Square()
    pipeline = feed(Backend(BackendSettings()), road.edges() + road.loops()[:-1])
    good = pipeline.settle()
    monkeypatch.setattr(capacity, 'usable_memory', lambda: 1000)
    report = feed(pipeline, road.loops()[-1:]).settle()
    assert (report.status, report.pose) == ('too_large', None)
    assert np.array_equal(report.link.pose, good.link.pose)


def test_a_factor_that_would_fill_memory_is_refused(monkeypatch):
    loops = np.random.default_rng(0).integers(3000, size=(6000, 2))
    monkeypatch.setattr(capacity, 'usable_memory', lambda: 5 * 10**7)
    with pytest.raises(rp.InputError, match=r'so densely .* keep fewer loop closures'):
        rp.optimize_graph(straight_road(3000, loops))


@pytest.mark.parametrize(('flat', 'most'), [(True, 3500), (False, 7000)])
def test_a_solve_takes_a_few_kilobytes_an_edge(flat, most, monkeypatch):
    monkeypatch.setattr(posterior_samples, '_MOST_COPIED', 0)  # As in a graph large enough for it to matter.
    graph = drive(0, 2000, 0.2, planar=flat).graph
    rp.optimize_graph(graph)
    tracemalloc.start()
    rp.optimize_graph(graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most * len(graph.edges)


def test_a_long_road_with_short_loops_stays_straight():
    count, random = 50_000, np.random.default_rng(0)
    starts = np.arange(0, count - 20, 50)
    graph = straight_road(count, np.column_stack([starts, starts + 20]))
    measurements = graph.measurements.copy()
    measurements[:, :2, 3] += random.normal(0, 0.01, (len(measurements), 2))
    measurements[-1] = planar(3, 2, 1)
    estimate = rp.optimize_graph(replace(graph, measurements=measurements))
    assert estimate.inliers[:-1].mean() > 0.9999
    assert not estimate.inliers[-1]
    error = estimate.model[-1, :2, 3] - (count - 1, 0)
    assert (error**2 < 16 * estimate.covariance[-1].diagonal()[:2]).all()
