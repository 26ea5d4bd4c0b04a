"""Small pose graphs for the solver's tests."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.real_graphs import aligned_error, least_squares
from robust_perception.geometry.poses import inverse, make_pose, yaw_rotation
from robust_perception.simulation.graphs import street_drive

SIGMAS = np.array([0.02, 0.02, 0.02, 0.004, 0.004, 0.004])
EDGE_FIELDS = ('edges', 'measurements', 'information', 'odometry')


def drive(seed, poses=300, false_share=0.5, **options):
    return street_drive(np.random.default_rng(seed), poses, false_share, **options)


def planar(x=0.0, y=0.0, yaw=0.0):
    return make_pose(yaw_rotation(yaw), np.array([x, y, 0.0]))


def jitter(random, sigmas):
    values = random.normal(0, sigmas)
    return make_pose(Rotation.from_rotvec(values[3:]).as_matrix(), values[:3])


def square(loops, false=(), count=50, seed=0, noise=1.0):
    """Round a square of 40 steps, with true loops and with false ones that claim one place. And the truth."""
    random, truth = np.random.default_rng(seed), [np.eye(4)]
    for step in range(1, count):
        truth.append(truth[-1] @ planar(1, 0, np.pi / 2 * (step % 10 == 0)))
    pairs = [(k, k + 1) for k in range(count - 1)] + list(loops)
    motions = [inverse(truth[i]) @ truth[j] for i, j in pairs] + [np.eye(4)] * len(false)
    graph = rp.PoseGraph(
        keys=range(count),
        edges=pairs + list(false),
        measurements=[each @ jitter(random, noise * SIGMAS * (1, 1, 0, 0, 0, 1)) for each in motions],
        information=np.tile(np.diag(SIGMAS**-2), (len(motions), 1, 1)),
        odometry=np.arange(len(motions)) < count - 1,
    )
    return graph, np.array(truth)


def with_rows(graph, rows):
    return replace(graph, **{name: getattr(graph, name)[rows] for name in EDGE_FIELDS})


def with_edge_values(graph, name, rows, values):
    changed = getattr(graph, name).copy()
    changed[rows] = values
    return replace(graph, **{name: changed})


def distance(poses, others):
    return aligned_error(poses[:, :3, 3], others[:, :3, 3])


def error_of(estimate, graph, false):
    """From least squares on the true edges."""
    assert estimate.ok, estimate.reason
    return distance(estimate.model, least_squares(graph, ~false))
