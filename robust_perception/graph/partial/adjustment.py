"""The final least squares, under the noise and the odometry's biases that the measurements show."""

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import UP, make_pose
from robust_perception.graph.partial.factors import Positions
from robust_perception.graph.partial.measurements import sigmas_of
from robust_perception.graph.partial.run_filter import GATE, NEAR
from robust_perception.graph.partial.terms import Terms

_ROUGH, _TOLERANCE, _MOST_STEPS, _MOST_CHECKS = 1e-3, 1e-6, 30, 3
# Neighbours' errors are taken to be no more alike than this.
_MOST_CORRELATION = 0.99
# The deviations of the odometry's scale, and of its heading's creep in radians a metre.
_BIASES = np.array([0.02, 0.001])
# That creep is of wheels, whose heading has this deviation after a metre. A finer one creeps less.
_WHEEL_NOISE = 0.005


def adjust(terms: Terms, ranks: np.ndarray) -> None:
    """`ranks` has each pose's place along the odometry."""
    joint = terms.joint
    joint.solve(_ROUGH, _MOST_STEPS)
    fit_noise(terms)
    joint.solve(_ROUGH, _MOST_STEPS)
    _check_positions(terms)
    for kind in terms.tilts, terms.attitudes:  # A bias that changes slowly is no news at each pose.
        kept = np.flatnonzero(terms.weights_of(kind))
        errors = joint.stack.errors_of(kind.term, joint.poses)[
            kept[np.argsort(ranks[kind.measured.places[kept]], kind='stable')]
        ]
        alike = np.clip(
            np.sum(errors[1:] * errors[:-1]) / max(np.sum(errors**2), 1e-30), 0, _MOST_CORRELATION
        )
        joint.sigmas[joint.stack.span(kind.term)] *= np.sqrt((1 + alike) / (1 - alike))
    joint.solve(_TOLERANCE, _MOST_STEPS)
    terms.relax()


def fit_noise(terms: Terms) -> None:
    """That of the odometry by axis, and of each kind but the positions, which have theirs."""
    joint, axes = terms.joint, terms.joint.stack.axes
    groups, effects = np.zeros(joint.sigmas.shape, int), np.zeros((*joint.sigmas.shape, 2))
    steps = joint.stack.span(terms.edges).start + np.flatnonzero(terms.is_odometry)
    groups[steps] = (1 + np.arange(len(axes))) * ~terms.stiffened
    for number, kind in enumerate((terms.tilts, terms.attitudes, terms.observations), len(axes) + 1):
        rows = np.zeros((len(kind.measured.rows), 6), bool)
        rows[:, slice(3, 6) if kind is terms.attitudes else slice(3)] = kind.measured.whitening.any(axis=2)
        groups[joint.stack.span(kind.term)] = number * rows[:, axes]
    measured = terms.edges.measurements[terms.is_odometry]
    # An edge may be given backwards, and then creeps the other way.
    ways = np.linalg.norm(measured[:, :3, 3], axis=1) * terms.senses
    twists = np.zeros((len(measured), 6, 2))
    twists[:, :3, 0], twists[:, 5, 1] = np.einsum('kab,ka->kb', measured[:, :3, :3], measured[:, :3, 3]), ways
    whitening = terms.edges.whitening[terms.is_odometry]
    variance = np.sum(np.linalg.inv(whitening / joint.sigmas[steps, :, None])[:, -1] ** 2)
    biases = _BIASES * (1.0, min(np.sqrt(variance / max(np.abs(ways).sum(), 1e-9)) / _WHEEL_NOISE, 1.0))
    effects[steps] = -whitening @ twists[:, axes] * biases
    scale, creep = joint.fit_noise(groups, effects) * biases
    measured[:, :3, 3] *= 1 + scale
    terms.edges.measurements[terms.is_odometry] = measured @ make_pose(
        Rotation.from_rotvec(np.outer(creep * ways, UP)).as_matrix()
    )


def _check_positions(terms: Terms) -> None:
    """The filter knows of no loops, which can show that a run it took for drift is off."""
    term, weights = terms.positions.term, terms.weights_of(terms.positions)
    assert isinstance(term, Positions)
    bounds = np.where(
        sigmas_of(term.measured.whitening) < np.inf,
        np.maximum(GATE * terms.deviations, (NEAR, 2 * NEAR)),
        np.inf,
    )
    for _ in range(_MOST_CHECKS):
        x, y, z = term.misses(terms.joint.poses).T
        excess = (np.column_stack([np.hypot(x, y), np.abs(z)]) / bounds).max(axis=1) * weights
        if not (excess > 1).any():
            break
        weights[excess > max(1.0, excess.max() / 2)] = 0.0
        terms.joint.solve(_ROUGH, _MOST_STEPS)
