"""One hypothesis about a graph, solved, and what each loop closure looks like under it."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from robust_perception.graph.factors import Factors
from robust_perception.graph.least_squares import LeastSquares
from robust_perception.graph.network import Network
from robust_perception.graph.posterior import Posterior, predicted
from robust_perception.graph.robust.bridges import is_bridging
from robust_perception.graph.robust.chance import shared_chance
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.loop_clusters import run_starts
from robust_perception.graph.robust.noise import INLIERS_LOST, LOOPS, Noise, odds_of

# The posterior's own solve takes the last step.
_TOLERANCE = 1e-2


class Hypothesis:
    """Loops between parts that nothing else connects cannot be judged, and are not among `loops`.

    A hypothesis that follows on `last` closes it, so that only one posterior takes up memory.
    """

    def __init__(
        self,
        network: Network,
        accepted: np.ndarray,
        poses: np.ndarray,
        noise: Noise,
        last: 'Hypothesis | None' = None,
    ) -> None:
        noise = replace(noise, chance_widths=network.chance_widths)
        self.network, self.accepted, self.noise = network, accepted, noise
        rows = np.flatnonzero(accepted)
        self._kept_loops, self._trust = ~network.odometry[rows], np.ones(len(rows))
        spare = None
        if last is not None:
            spare = last.posterior.samples if last.is_open else None
            last.close()
            # A loop that was just accepted may have a long drift to close before its error means anything.
            self._trust = noise.trust(last.residuals[rows])
        kept = self.edges(rows, np.sqrt(self._trust)[:, None])
        same = last is not None and np.array_equal(last.accepted, accepted)
        self.solver: LeastSquares = last.solver if last and same else LeastSquares(network.count, kept)
        minimum = self.solver.minimise(kept, poses, _TOLERANCE, margin=_TOLERANCE)
        self.posterior: Posterior = Posterior(self.solver, kept, rows, minimum, spare)
        del minimum
        self.poses = self.posterior.poses

        first, second = self.solver.parts.take(network.edges.ends).T
        self.loops = np.flatnonzero(~network.odometry & (first == second))
        self.in_cluster = network.in_cluster[self.loops]
        self.innovations = self._innovations()
        """Of `loops`, each against all other accepted edges."""
        self.scores = self.innovations.scores(noise.scatter)
        self.decoy_variances = network.decoys.variances(self.poses, noise.sigmas[LOOPS])
        self.drifts = self.innovations.drift_by_axis()
        segments = int(np.count_nonzero(network.segments[self.loops] == self.loops))
        drift = np.einsum('ma->a', self.drifts) / max(len(self.loops), 1)
        chance = float(shared_chance(self.decoy_variances, drift, segments))
        self.densities = noise.densities(self.scores)
        self.noise = noise.with_shares_fitted(self.densities, self.in_cluster, chance)
        self.odds = self._spread(odds_of(self.noise.joint(self.densities, self.in_cluster)), -np.inf)
        self.residuals: np.ndarray = self._spread(self.scores.residual, 0.0)

    @property
    def is_open(self) -> bool:
        return 'posterior' in vars(self)

    def close(self) -> None:
        """Frees `posterior` and `innovations`. The verdicts and the poses stay."""
        for name in ('posterior', 'innovations'):
            vars(self).pop(name, None)

    def opened(self) -> 'Hypothesis':
        """Itself, or if it was closed, the same solved again."""
        if self.is_open:
            return self
        return Hypothesis(self.network, self.accepted, self.poses, self.noise, self)

    def edges(self, rows: np.ndarray, weights: np.ndarray | float = 1.0) -> Factors:
        """Some of the network's, whitened by the real noise."""
        return self.network.edges.take(rows, weights / self.noise.sigmas_of(self.network.odometry[rows]))

    def _innovations(self) -> Innovations:
        inside, size = self.accepted[self.loops], len(self.noise.scatter)
        edges, kept, others = self.edges(self.loops), np.flatnonzero(inside), np.flatnonzero(~inside)
        values, drift = np.empty((len(inside), size)), np.empty((len(inside), size, size))
        values[others], drift[others], _ = predicted(edges.take(others), self.poses, self.posterior.samples)
        rows = np.flatnonzero(self._kept_loops)
        values[kept], drift[kept] = self.posterior.left_out(rows, self._trust[rows])
        return Innovations(values, drift, edges.whitening)

    @cached_property
    def outlier_scores(self) -> np.ndarray:
        """The misfit of each accepted loop that is more likely false, alone or with its cluster. Else 0."""
        misfits = np.where(self.accepted & (self.odds < 0), self._spread(self.scores.misfit + 1e-9, 0.0), 0.0)
        clusters = self.network.clusters[self.accepted]
        rows = np.flatnonzero(np.bincount(clusters)[clusters] > 1)
        rows = rows[np.argsort(clusters[rows], kind='stable')]
        if len(rows):
            starts = run_starts(clusters[rows])
            scores = self.posterior.clusters_left_out(rows, starts).scores(self.noise.scatter)
            contradicted = scores.misfit > chdtri(len(self.noise.scatter), INLIERS_LOST)
            if not contradicted.any():
                return misfits
            false = contradicted & (self.noise.odds(scores, True) < 0)
            for index in np.flatnonzero(false):
                # A cluster that alone joins two parts has no evidence either way: its misfit is 0/0.
                false[index] = not is_bridging(self.network, self.accepted, clusters[rows[starts[index]]])
            members = np.flatnonzero(self.accepted)[rows]
            misfits[members] = np.maximum(misfits[members], np.repeat(false * scores.misfit, np.diff(starts)))
        return misfits

    def with_verdict(self, loops: np.ndarray, verdict: bool) -> 'Hypothesis':
        accepted = self.accepted.copy()
        accepted[loops] = verdict
        return Hypothesis(self.network, accepted, self.poses, self.noise, self)

    def refitted_noise(self) -> Noise:
        noise = self.noise.with_scatter_fitted(
            self.innovations, self.densities, self.in_cluster, ~self.accepted[self.loops]
        )
        if not self._kept_loops.any():
            return noise
        return noise.with_sigmas_fitted(*self._variance_parts())

    def _variance_parts(self) -> np.ndarray:
        """Without the unmeasured directions, whose errors would all seem to be zero."""
        parts = self.posterior.variance_parts(~self._kept_loops)
        if not self.network.partial.any():
            return parts
        measured = self.network.measured[self.accepted]
        for kind, edges in enumerate((self._kept_loops, ~self._kept_loops)):
            for axis in np.flatnonzero(~measured[edges].all(axis=0)):
                parts[:, kind, axis] = self.posterior.variance_parts(edges & measured[:, axis])[:, 1, axis]
        return parts

    def _spread(self, values: np.ndarray, others: float) -> np.ndarray:
        result = np.full(len(self.accepted), others)
        result[self.loops] = values
        return result
