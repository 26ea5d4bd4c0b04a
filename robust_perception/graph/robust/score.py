"""The one score that ranks hypotheses: the log-probability of all loops, with the poses integrated out.

    log p(accepted loops | odometry, noise) + sum of log p(rejected loop | false) + log p(verdicts, noise)

A look-alike place yields false loops that agree as well as true ones do, so each segment of a loop cluster
counts once, by its middle loop.

- Accepted loops have Student's t for their errors. The poses are integrated out by Laplace's approximation.
- A rejected loop is a near miss, whose scatter is learnt from the graph, or it joins any two poses. The
  density of the latter is measured with decoys, so a map that is folded up gains nothing.
- The share of true loops is integrated out, for lone loops and for clusters apart.
- The noise is fitted by axis, for loops and for odometry. At k times the stated one it is k times less
  likely. Unless it is stated so, it stays under an eighth of a near miss.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, expit, softmax

from robust_perception.graph.factors import Factors
from robust_perception.graph.least_squares import LeastSquares, Minimum
from robust_perception.graph.linear.symmetric import log_determinant
from robust_perception.graph.posterior import Posterior, predicted
from robust_perception.graph.robust.chance import chance_of, shared_chance
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.loop_clusters import middles
from robust_perception.graph.robust.mixture import FAR, NEAR, TRUE
from robust_perception.graph.robust.noise import DECISIVE, TAIL
from robust_perception.graph.robust.unmeasured import credit, widened

_MOST_REJECTED = 200


class Checks(NamedTuple):
    loops: np.ndarray
    innovations: Innovations
    misfits: np.ndarray
    classes: np.ndarray
    """The probabilities that each is true, a near miss, or far off."""


class Scored:
    """A hypothesis, the algorithm that proposed it, and the terms of its score."""

    def __init__(self, hypothesis: Hypothesis, solved_by: str) -> None:
        network, noise = hypothesis.network, hypothesis.noise
        self.hypothesis, self.solved_by = hypothesis, solved_by
        accepted = np.flatnonzero(hypothesis.accepted & ~network.odometry)
        self.witnesses = middles(network.segments, accepted)
        """One accepted loop of each segment that has any."""
        self._every = every = middles(network.segments, np.flatnonzero(~network.odometry))
        names, kinds = network.segments[every], network.in_cluster[every].astype(int)
        sizes = np.bincount(network.segments[accepted], minlength=len(network.odometry))[names]
        self.believed = sizes > 0
        """For each segment."""
        self._joins = len(np.unique(network.chains)) - len(hypothesis.solver.anchors)

        near = np.full(len(network.odometry), -np.inf)
        near[hypothesis.loops] = noise.near_density(hypothesis.scores)
        drifts = np.zeros((len(near), len(noise.scatter)))
        drifts[hypothesis.loops] = hypothesis.drifts
        self._drifts = drifts[every]
        false_shares = np.log(noise.shares / (1 - noise.shares[:, [TRUE]]))[kinds]
        self._near, self._far = near[every] + false_shares[:, NEAR], false_shares[:, FAR]
        self._members = self._member_densities()[names] * (1 - 1 / np.bincount(network.segments)[names])

        true, false = (np.bincount(kinds[each], minlength=2) for each in (self.believed, ~self.believed))
        prior = betaln(true + 1, false + 1).sum() + np.log(sizes[self.believed]).sum()
        # What the other members of a cluster show of the noise holds whether the cluster is true or not.
        inflation = np.log(max(1.0, np.max(noise.sigmas / np.maximum(noise.least, 1.0))))
        prior -= inflation * len(self.witnesses) / max(len(accepted), 1)
        self._fit = prior + (self._likelihood() if len(accepted) else 0.0)
        self._near_shares = false_shares[self.believed, NEAR].sum()

    def lead(self, other: 'Scored') -> float:
        """The log-odds of this hypothesis over the other.

        Loops that both reject cancel, and so do the other members of a segment that only one believes.
        Chance is that of the map that flatters false loops the more.
        """
        decoys = max(self, other, key=lambda each: each.hypothesis.noise.chance).hypothesis.decoy_variances
        members = (self._members - other._members)[self.believed & other.believed].sum()
        return float(self._score(other, decoys) - other._score(self, decoys) + members)

    def vouched_for(self, other: 'Scored', prior: float) -> 'Scored':
        """Itself, with the likelihood of the same verdicts under another model of the odometry added in."""
        self._fit = float(np.logaddexp(self._fit, other._fit + prior))
        return self

    @cached_property
    def checks(self) -> Checks:
        """The witnesses and the likeliest rejected segments, each against the other witnesses."""
        hypothesis, count = self.hypothesis, len(self.witnesses)
        network, noise, poses = hypothesis.network, hypothesis.noise, hypothesis.poses
        left = hypothesis.loops[
            ~np.isin(network.segments[hypothesis.loops], network.segments[self.witnesses])
        ]
        left = middles(network.segments, left)
        loops = np.append(self.witnesses, left[np.argsort(-hypothesis.odds[left])[:_MOST_REJECTED]])
        edges, rows, trust = self.thinned()
        posterior = Posterior(self.solver, edges, rows, Minimum.at(edges, poses))
        innovations = predicted(hypothesis.edges(loops), poses, posterior.samples)
        left_out, scales = posterior.left_out(np.arange(count)), trust[:count, None] ** -0.5
        innovations.values[:count] = left_out.values * scales
        innovations.drift[:count] = left_out.drift * scales[:, :, None] ** 2
        scores = innovations.scores(noise.scatter)
        joint = noise.joint(scores, network.in_cluster[loops])
        joint[TRUE] += np.log(np.bincount(network.segments)[network.segments[loops]])
        return Checks(loops, innovations, scores.misfit, softmax(joint, axis=0))

    @cached_property
    def solver(self) -> LeastSquares:
        return LeastSquares(self.hypothesis.network.count, self.thinned()[0])

    def doubtful(self) -> np.ndarray:
        """A mask of the segments whose witnesses the others do not bear out beyond doubt."""
        segments, unsure = self.hypothesis.network.segments, self.checks.classes[TRUE] < expit(DECISIVE)
        return np.isin(segments, segments[self.witnesses[unsure[: len(self.witnesses)]]])

    def longest_rejected(self) -> np.ndarray:
        """A mask of the cluster along one stretch of odometry with the most rejected segments, if several."""
        network, rejected = self.hypothesis.network, self._every[~self.believed]
        clusters, (first, second) = network.clusters, network.chains[network.edges.ends[rejected].T]
        counts = np.bincount(clusters[rejected[first == second]], minlength=1)
        return (clusters == counts.argmax()) & (counts.max() > 1)

    def thinned(self) -> tuple[Factors, np.ndarray, np.ndarray]:
        """The witnesses and then the odometry, weighted, with their rows in the network and their trust."""
        hypothesis = self.hypothesis
        rows = np.append(self.witnesses, np.flatnonzero(hypothesis.network.odometry))
        trust = hypothesis.noise.trust(hypothesis.residuals[rows])
        return hypothesis.edges(rows, np.sqrt(trust)[:, None]), rows, trust

    def _score(self, other: 'Scored', decoy_variances: np.ndarray) -> float:
        far = self._far + shared_chance(decoy_variances, self._drifts, int(np.sum(~self.believed)))
        false = np.logaddexp(self._near, far)[other.believed & ~self.believed].sum()
        if not len(self.witnesses) and len(other.witnesses) > 1 and not other._joins:
            false = max(false, other._as_near_misses)
        # Before a loop joins two parts, one may lie anywhere, as a decoy's end does.
        return self._fit + false + self._joins * float(chance_of(decoy_variances))

    @cached_property
    def _as_near_misses(self) -> float:
        """The witnesses' log-density if all are near misses: these too share the odometry's drift."""
        edges, count = self.thinned()[0], len(self.witnesses)
        own = np.diagonal(edges.whitening[:count], axis1=1, axis2=2)
        scatter, partial = self.hypothesis.noise.scatter, self.hypothesis.network.partial[self.witnesses]
        roots = np.eye(own.shape[1]) / np.hypot(scatter, 1 / own)[:, None]
        roots[partial] = widened(edges.whitening[:count][partial], scatter)
        edges.whitening[:count] = roots
        peak, misfit = self._laplace(edges)
        return self._near_shares + peak - misfit / 2

    def _laplace(self, edges: Factors) -> tuple[float, float]:
        """With the poses integrated out: the log-density of an exact fit, and these edges' misfit."""
        poses = self.hypothesis.poses
        system = self.solver.linearised(edges, poses)
        peak = log_determinant(edges.whitening, np.arange(len(edges.ends))) - system.factor.log_volume
        peak += credit(edges.whitening[: len(self.witnesses)], self.hypothesis.noise.chance_widths).sum()
        return peak, float(np.sum(system.fit(edges.ends, edges.errors(poses))[1] ** 2))

    def _member_densities(self) -> np.ndarray:
        """Summed by segment: the log-density of each loop, given all the other accepted edges."""
        hypothesis, network = self.hypothesis, self.hypothesis.network
        densities = np.logaddexp.reduce(hypothesis.noise.joint(hypothesis.scores, hypothesis.in_cluster))
        return np.bincount(network.segments[hypothesis.loops], densities, len(network.odometry))

    def _likelihood(self) -> float:
        """The witnesses' log-density given the odometry, by Laplace's approximation."""
        noise, (edges, _, trust) = self.hypothesis.noise, self.thinned()
        peak, misfit = self._laplace(edges)
        # Drift over a long way may outgrow the noise that neighbours show, so the variance has a prior too.
        freedom = TAIL + len(noise.scatter) * (len(self.witnesses) - self._joins)
        freedom = max(TAIL, freedom - np.count_nonzero(~self.hypothesis.network.measured[self.witnesses]))
        misfit += TAIL
        variance = np.clip(misfit / freedom, 1.0, max(1.0, np.min(noise.most / noise.sigmas)) ** 2)
        fall = (misfit / variance + freedom * np.log(variance) - TAIL) / 2
        return peak - fall + TAIL / 2 * np.sum(np.log(trust) + 1 - trust)
