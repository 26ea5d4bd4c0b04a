"""A pose graph as a `Problem`, for the estimators that know nothing of graphs."""

import numpy as np

from robust_perception.estimators.significance import scattered_chance
from robust_perception.graph.factors import Factors
from robust_perception.graph.least_squares import LeastSquares, cost_of
from robust_perception.graph.network import Network

# An estimator's next weights differ little from its last, so a solve goes on from where that one ended.
_TOLERANCE, _MOST_STEPS = 1e-2, 4
# This many solves in a row try no fresh start, while the weights and the cost change by under a factor.
_MOST_UNCHECKED, _SIMILAR = 3, 2.0
# Block products in one factorisation, for each pose. Loops that would fill it beyond this stay out of it.
_MOST_WORK = 2000.0
# Up to this share of that, a factorisation with room for every loop costs less than a new analysis.
_CHEAP_SHARE = 0.1


class LoopProblem:
    """The measurements are the loop closures. The odometry is in every solve, so it fixes all parameters."""

    parameter_count = 0

    def __init__(self, network: Network, scatter: np.ndarray) -> None:
        self._network, self._loops = network, network.edges.take(~network.odometry)
        self.size, self.residual_dims = len(self._loops.ends), len(scatter)
        self.scale = float(np.median(np.linalg.norm(self._loops.whitening * scatter, axis=(1, 2))))
        self._last, self._cost, self._unchecked = network.dead_reckoning, 0.0, 0
        self._solver: LeastSquares | None = None
        self._analysed = np.zeros(len(network.odometry), bool)
        self._serves_all, self._weights = False, np.zeros(self.size)

    def solve(self, weights: np.ndarray) -> np.ndarray:
        network = self._network
        strengths = np.ones(len(network.odometry))
        strengths[~network.odometry] = weights
        edges = network.edges.take(strengths > 0, np.sqrt(strengths[strengths > 0])[:, None])
        solver = self._solver_for(strengths, edges)
        # False loops wind a map up in ways that no descent undoes, so a solve may also start afresh.
        start, self._unchecked = self._last, self._unchecked + 1
        similar = self._cost / _SIMILAR < cost_of(edges, start) < self._cost * _SIMILAR
        similar &= np.abs(weights - self._weights).sum() < self._weights.sum() / _SIMILAR
        self._weights = weights
        if not similar or self._unchecked > _MOST_UNCHECKED:
            starts = start, network.dead_reckoning, solver.relaxed(edges, network.dead_reckoning)
            start, self._unchecked = min(starts, key=lambda poses: cost_of(edges, poses)), 0
        minimum = solver.minimise(edges, start, _TOLERANCE, _MOST_STEPS)
        self._last, self._cost = minimum.poses, minimum.cost
        return self._last

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._loops.errors(model), axis=1)

    def chance(self, model: np.ndarray, bound: float) -> float:
        """A false loop also comes within the bound by bending the odometry, so that strain counts too."""
        residuals, network = self.residuals(model), self._network
        own = np.sum(residuals[residuals <= bound] ** 2)
        strain = cost_of(network.edges.take(network.odometry), model)
        return float(scattered_chance(self, bound * np.sqrt(1 + strain / max(own, bound**2)), self.scale))

    def _solver_for(self, strengths: np.ndarray, edges: Factors) -> LeastSquares:
        network, used = self._network, strengths > 0
        if self._solver is None or not (self._serves_all or np.array_equal(used, self._analysed)):
            ranks = np.argsort(-(strengths + network.odometry)[used], kind='stable')
            least, factored = int(network.odometry.sum()), len(ranks)
            while True:
                solver = LeastSquares(network.count, edges, edges.ends[ranks[:factored]])
                if factored == least or solver.pattern.work <= _MOST_WORK * network.count:
                    break
                factored = least + (factored - least) // 4
            self._solver, self._analysed = solver, used
            self._serves_all = (
                factored == len(used)
                and solver.pattern.work <= _CHEAP_SHARE * _MOST_WORK * network.count
                and np.array_equal(solver.parts, network.chains)
            )
        return self._solver
