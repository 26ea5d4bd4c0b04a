"""A pose graph as a `Problem`, for the estimators that know nothing of graphs."""

import numpy as np

from robust_perception.estimators.significance import scattered_chance
from robust_perception.graph.edges import Edges
from robust_perception.graph.least_squares import LeastSquares, cost_of
from robust_perception.graph.network import Network

# An estimator's next weights differ little from its last, so a solve goes on from where that one ended.
_TOLERANCE, _MOST_STEPS = 1e-2, 4
# Block products in one factorisation, for each pose. Loops that would fill it beyond this stay out of it.
_MOST_WORK = 2000.0


class LoopProblem:
    """The measurements are the loop closures. The odometry is in every solve, so it fixes all parameters."""

    parameter_count = 0

    def __init__(self, network: Network, scatter: np.ndarray) -> None:
        self._network, self._loops = network, network.edges.take(~network.odometry)
        self.size, self.residual_dims = len(self._loops.ends), len(scatter)
        self.scale = float(np.median(np.linalg.norm(self._loops.whitening * scatter, axis=(1, 2))))
        self._last = network.dead_reckoning
        self._solver: LeastSquares | None = None
        self._analysed = np.zeros(len(network.odometry), bool)

    def solve(self, weights: np.ndarray) -> np.ndarray:
        network = self._network
        strengths = np.ones(len(network.odometry))
        strengths[~network.odometry] = weights
        edges = network.edges.scaled(np.sqrt(strengths)[:, None]).take(strengths > 0)
        solver = self._solver_for(strengths, edges)
        # False loops wind a map up in ways that no descent undoes, so each solve may also start afresh.
        starts = self._last, network.dead_reckoning, solver.relaxed(edges, network.dead_reckoning)
        start = min(starts, key=lambda poses: cost_of(edges, poses))
        self._last = solver.minimise(edges, start, _TOLERANCE, _MOST_STEPS)[0]
        return self._last

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._loops.errors(model), axis=1)

    def chance(self, model: np.ndarray, bound: float) -> float:
        """A false loop also comes within the bound by bending the odometry, so that strain counts too."""
        residuals, network = self.residuals(model), self._network
        own = np.sum(residuals[residuals <= bound] ** 2)
        strain = cost_of(network.edges.take(network.odometry), model)
        return float(scattered_chance(self, bound * np.sqrt(1 + strain / max(own, bound**2)), self.scale))

    def _solver_for(self, strengths: np.ndarray, edges: Edges) -> LeastSquares:
        network, used = self._network, strengths > 0
        if self._solver is None or not np.array_equal(used, self._analysed):
            ranks = np.argsort(-(strengths + network.odometry)[used], kind='stable')
            least, factored = int(network.odometry.sum()), len(ranks)
            while True:
                solver = LeastSquares(network.count, edges.ends, edges.ends[ranks[:factored]])
                if factored == least or solver.pattern.work <= _MOST_WORK * network.count:
                    break
                factored = least + (factored - least) // 4
            self._solver, self._analysed = solver, used
        return self._solver
