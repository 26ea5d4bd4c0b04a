import numpy as np
import pytest
from pose_graphs import distance, drive, jitter, with_edge_values
from scipy.linalg import logm
from scipy.optimize import least_squares

from robust_perception.graph import posterior_samples
from robust_perception.graph.factors import Factors, moved
from robust_perception.graph.least_squares import LeastSquares, Minimum, cost_of
from robust_perception.graph.linear import sharing
from robust_perception.graph.linear.cholesky import Factor
from robust_perception.graph.linear.ordering import Pattern
from robust_perception.graph.linear.panels import panel_end
from robust_perception.graph.network import Network
from robust_perception.graph.optimize import optimize_graph
from robust_perception.graph.posterior import Posterior, predicted


def dense(count, ends, jacobians):
    size = jacobians.shape[-1]
    matrix = np.zeros((len(ends), size, count, size))
    for side in range(2):
        matrix[np.arange(len(ends)), :, ends[:, side]] = jacobians[:, side]
    return matrix.reshape(-1, count * size)


def solved(network):
    solver = LeastSquares(network.count, network.edges)
    return solver, solver.minimise(network.edges, network.dead_reckoning, 1e-12).poses


@pytest.mark.parametrize('size', [3, 6])
@pytest.mark.parametrize(('width', 'loops'), [(1, 60), (3, 60), (6, 60), (21, 60), (48, 60), (2, 400)])
def test_the_factor_solves_like_a_dense_one(size, width, loops):
    """With many loops, the rows are long enough to go in panels."""
    random, count = np.random.default_rng(width), 40 + loops // 10
    ends = np.array(
        [(k, k + 1) for k in range(count - 1)] + [random.choice(count, 2, False) for _ in range(loops)]
    )
    jacobians, right = (
        random.normal(size=(len(ends), 2, size, size)),
        random.normal(size=(count, size, width)),
    )
    pattern = Pattern.within(count, ends, count**2)
    assert loops < 400 or max(panel_end(pattern.starts, pattern.poses, k) - k for k in range(count)) > 10
    factor = Factor(pattern, ends, jacobians, np.zeros(0, int))
    matrix = dense(count, ends, jacobians).T @ dense(count, ends, jacobians)
    assert np.allclose(
        matrix @ factor.solve_in_place(right.copy()).reshape(-1, width), right.reshape(-1, width)
    )
    assert factor.log_volume == pytest.approx(np.linalg.slogdet(matrix)[1] / 2)


@pytest.mark.parametrize('size', [3, 6])
@pytest.mark.parametrize('spread', [1e-6, 0.01, 0.03, 0.3, 1.0, 2.0])
def test_errors_are_matrix_logarithms_and_jacobians_their_derivatives(size, spread):
    random = np.random.default_rng(1)
    sigmas = spread * np.array([2, 2, 0, 0, 0, 1] if size == 3 else [2, 2, 2, 0.6, 0.6, 0.6])
    for _ in range(10):
        first, measured = jitter(random, sigmas / spread), jitter(random, sigmas / spread)
        offset, whitening = jitter(random, sigmas), np.triu(random.normal(size=(size, size)))
        poses = np.array([first, first @ measured @ offset])
        edge = Factors(np.array([[0, 1]]), measured[None], whitening[None])
        errors, jacobians = edge.linearised(poses)
        log = logm(offset).real
        twist = np.array([*log[:3, 3], log[2, 1], log[0, 2], log[1, 0]])
        assert np.allclose(errors[0], whitening @ twist[edge.axes], atol=1e-7)
        steps = 1e-6 * np.eye(2 * size).reshape(-1, 2, size)
        changes = [edge.errors(moved(poses, s)[0]) - edge.errors(moved(poses, -s)[0]) for s in steps]
        assert np.allclose(np.vstack(changes).T / 2e-6, np.hstack(jacobians[0]), atol=1e-5)


@pytest.mark.parametrize('flat', [True, False])
def test_the_minimum_is_that_of_a_general_optimiser(flat):
    network = Network(drive(0, 50, 0.0, planar=flat).graph)
    edges, start = network.edges, network.dead_reckoning
    assert not network.odometry.all()

    def errors(twists):
        return edges.errors(moved(start, np.pad(twists.reshape(49, -1), ((1, 0), (0, 0))))[0]).ravel()

    reference = least_squares(errors, np.zeros(49 * len(edges.axes)), method='lm')
    assert cost_of(edges, solved(network)[1]) == pytest.approx(2 * reference.cost, rel=1e-6)


@pytest.mark.parametrize('flat', [True, False])
def test_the_relaxation_needs_no_good_odometry(flat):
    graph, truth, _ = drive(2, 400, 0.0, planar=flat)
    random, rows = np.random.default_rng(0), np.flatnonzero(graph.odometry)
    turned = [each @ jitter(random, [0, 0, 0, 0, 0, 0.1]) for each in graph.measurements[rows]]
    network = Network(with_edge_values(graph, 'measurements', rows, turned))
    start = LeastSquares(network.count, network.edges).relaxed(network.edges, network.dead_reckoning)
    assert distance(start, truth) < 1.5 < 5 < distance(network.dead_reckoning, truth)


def test_edges_left_out_of_the_factorisation_still_count():
    network = Network(drive(3, 100, 0.0).graph)
    factored = network.edges.ends[network.odometry | (np.arange(len(network.odometry)) % 2 == 0)]
    partial = LeastSquares(network.count, network.edges, factored)
    poses = partial.minimise(network.edges, network.dead_reckoning, 1e-9)[0]
    assert partial.pattern.work < solved(network)[0].pattern.work
    assert distance(poses, solved(network)[1]) < 0.01 < distance(network.dead_reckoning, poses)


@pytest.mark.parametrize('flat', [True, False])
def test_the_posterior_samples_give_the_covariances_of_dense_algebra(flat):
    network = Network(drive(4, 100, 0.0, planar=flat).graph)
    edges, size = network.edges, len(network.edges.axes)
    solver, poses = solved(network)
    posterior, loops = (
        Posterior(solver, edges, np.arange(len(edges.ends)), Minimum.at(edges, poses)),
        np.flatnonzero(~network.odometry),
    )
    errors, jacobians = edges.linearised(poses)
    matrix = dense(network.count, edges.ends, jacobians)[:, size:]
    fitted = (matrix @ np.linalg.solve(matrix.T @ matrix, matrix.T)).reshape(len(errors), size, -1, size)
    taken = fitted[loops, :, loops]
    left_out = np.linalg.inv(np.eye(size) - taken) - np.eye(size)
    for found, exact in (
        (predicted(edges.take(loops), poses, posterior.samples).drift, taken),
        (posterior.left_out(loops, np.ones(len(loops)))[1], left_out),
    ):
        ratios = np.trace(found, axis1=1, axis2=2) / np.trace(exact, axis1=1, axis2=2)
        assert np.median(ratios) == pytest.approx(1, abs=0.3)  # a few dozen samples
        assert 0.5 < ratios.min() < ratios.max() < 2


def test_the_answer_does_not_depend_on_how_the_work_is_shared(monkeypatch):
    graph = drive(5, 300, 0.5, planar=False).graph
    monkeypatch.setattr(sharing, '_LEAST_NANOSECONDS', 10**12)
    monkeypatch.setattr(posterior_samples, 'threads', lambda: 1)
    whole = optimize_graph(graph)
    monkeypatch.setattr(sharing, '_LEAST_NANOSECONDS', 1000)
    monkeypatch.setattr(posterior_samples, 'threads', lambda: 2)
    monkeypatch.setattr(posterior_samples, '_LEAST_SHARED', 0)
    shared = optimize_graph(graph)
    assert whole.ok
    assert np.array_equal(whole.inliers, shared.inliers)
    assert np.allclose(whole.model, shared.model)
    assert np.allclose(whole.covariance, shared.covariance)
