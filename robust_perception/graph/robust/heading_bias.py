"""Odometry that turns too far at every step, as a gyroscope's bias or unequal wheels make it.

Such drift grows with the path and not with its root, so no stated noise explains the loop that closes it.
"""

from copy import copy

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.deadline import Deadline
from robust_perception.graph.factors import Factors, dead_reckon
from robust_perception.graph.network import Network
from robust_perception.graph.robust.first_guess import spaced
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.loop_clusters import middles
from robust_perception.graph.robust.noise import ODOMETRY
from robust_perception.graph.robust.score import Scored
from robust_perception.graph.robust.settling import refitted, settle

_MOST_TRIED = 40


def with_heading_bias(odometry: Scored, deadline: Deadline) -> Scored:
    """The loops that the likeliest bias explains. `odometry` believes no loop.

    The map is still that of the odometry as it was measured. The bias only vouches for the verdicts.
    """
    start = odometry.hypothesis
    network, axis = start.network, _heading_axis(start.network)
    leader, bias = _likeliest_bias(start, axis)
    corrected, members = _corrected(network, axis, bias), network.segments == network.segments[leader]
    found = Hypothesis(corrected, network.odometry | members, corrected.dead_reckoning, start.noise)

    sigma, span = _step_noise(start, axis), np.ptp(network.edges.ends[leader])
    # On a circle, any loop whose heading is closed is closed in position too. So the one that fixes the bias
    # gains no more than the odds of its turn against any turn, shared among all that might have led.
    most = _log_prior(bias, sigma) + np.log(2 * np.pi / span / len(odometry.believed))
    gain = Scored(found, 'heading_bias').lead(odometry)
    prior = float(np.minimum(_occam_factor(bias, sigma, span), most - gain))

    found = settle(found, deadline, tentative=members)
    measured = refitted(Hypothesis(network, found.accepted, found.poses, found.noise, found))
    measured.close()
    return Scored(measured, 'heading_bias').vouched_for(Scored(found, 'heading_bias'), prior)


def _likeliest_bias(start: Hypothesis, axis: int) -> tuple[int, float]:
    """Each loop suggests the bias that closes its heading. Returns the best supported loop, and its bias."""
    network, start = start.network, start.opened()
    rows = spaced(middles(network.segments[start.loops], np.arange(len(start.loops))), _MOST_TRIED)
    loops, innovations = start.edges(start.loops[rows]), start.innovations.take(rows)
    start.close()
    (first, second), spans = network.dead_reckoning[loops.ends.T], np.diff(loops.ends)[:, 0]
    errors = np.linalg.solve(first @ loops.measurements, second)
    biases = Rotation.from_matrix(errors[:, :3, :3]).as_rotvec()[:, axis] / spans
    support = _occam_factor(biases, _step_noise(start, axis), np.abs(spans))
    for k, bias in enumerate(biases):
        values = loops.errors(_corrected(network, axis, bias).dead_reckoning)
        odds = start.noise.odds(innovations._replace(values=values).scores(start.noise.scatter))
        support[k] += odds[k] + np.maximum(np.delete(odds, k), 0.0).sum()
    best = np.argmax(support)
    return int(start.loops[rows[best]]), float(biases[best])


def _heading_axis(network: Network) -> int:
    """The one that the robot turns about the most: z, or a camera's y."""
    turns = network.edges.measurements[network.odometry]
    return int(np.argmax(np.einsum('maa->a', turns[:, :3, :3])))


def _step_noise(start: Hypothesis, axis: int) -> float:
    edges, column = start.network.edges, int(np.argmax(start.noise.axes == 3 + axis))
    stated = 1 / np.median(edges.whitening[start.network.odometry, column, column])
    return float(stated * start.noise.sigmas[ODOMETRY, column])


def _log_prior(bias: np.ndarray | float, sigma: float) -> np.ndarray:
    """Cauchy's density, as wide as the noise of one step."""
    return -np.log(np.pi * sigma * (1 + np.square(bias / sigma)))


def _occam_factor(bias: np.ndarray | float, sigma: float, span: np.ndarray) -> np.ndarray:
    """The logarithm of the prior's share that is left once a loop over `span` steps has fixed the bias."""
    return _log_prior(bias, sigma) + np.log(sigma * np.sqrt(2 * np.pi / span))


def _corrected(network: Network, axis: int, bias: float) -> Network:
    ends, measurements, whitening = network.edges
    turn, measurements = np.eye(4), measurements.copy()
    turn[:3, :3] = Rotation.from_rotvec(-bias * np.eye(3)[axis]).as_matrix()
    forward, backward = (network.odometry & (sign * np.diff(ends)[:, 0] > 0) for sign in (1, -1))
    measurements[forward], measurements[backward] = (
        measurements[forward] @ turn,
        turn.T @ measurements[backward],
    )
    corrected = copy(network)
    corrected.edges = Factors(ends, measurements, whitening)
    corrected.dead_reckoning = network.dead_reckoning.copy()
    dead_reckon(corrected.dead_reckoning, ends[network.odometry], measurements[network.odometry])
    return corrected
