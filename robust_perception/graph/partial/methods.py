"""The estimators that run by name on priors and observations, as they do on loop closures."""

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.graph.partial.run_filter import GATE
from robust_perception.graph.partial.terms import Kind, Terms
from robust_perception.graph.robust.methods import ESTIMATORS

_TOLERANCE, _MOST_STEPS = 1e-2, 3
# The noise range, as shares of a wrong measurement's residual.
_LEAST_NOISE, _MOST_NOISE = 1e-2, 0.25
# Beyond so many times that residual, one would tear the map apart in the first least squares.
_HOPELESS = 100.0


class PartialProblem:
    """The measurements are those of one kind. The edges are in every solve."""

    def __init__(self, terms: Terms, kind: Kind) -> None:
        self._terms, self._kind = terms, kind
        self.tried = terms.residuals_of(kind, terms.joint.poses) < _HOPELESS * kind.wrong_residual
        terms.weights_of(kind)[~self.tried] = 0.0
        self.size, self.scale = int(np.count_nonzero(self.tried)), kind.wrong_residual
        self.residual_dims = int(np.median(kind.measured.dims))
        # What the edges leave open: the part's place in the world, or the landmarks.
        open_nodes = (
            len(np.unique(kind.term.ends[:, 1]))
            if kind is terms.observations
            else 1 + (kind is terms.positions)
        )
        self.parameter_count = open_nodes * self.residual_dims

    def solve(self, weights: np.ndarray) -> np.ndarray:
        self._terms.weights_of(self._kind)[self.tried] = weights
        return self._terms.joint.solve(_TOLERANCE, _MOST_STEPS)

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return self._terms.residuals_of(self._kind, model)[self.tried]


def run_estimator(terms: Terms, kind: Kind, method: str, deadline: Deadline) -> np.ndarray:
    """Which it accepts. The joint problem is left solved for those."""
    if not len(kind.measured.rows):
        return np.zeros(0, bool)
    problem = PartialProblem(terms, kind)
    task = Task.plain(
        problem, (_LEAST_NOISE * problem.scale, max(_MOST_NOISE * problem.scale, GATE)), deadline
    )
    if task.overdetermined:
        found = ESTIMATORS[method](task, GATE)
        terms.joint.poses = found.model
        problem.solve(found.inliers)
    return terms.weights_of(kind) > 0
