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
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import betaln, expit, softmax

from robust_perception.graph.factors import Factors
from robust_perception.graph.least_squares import LeastSquares, Linearised, Minimum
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


class Thinned(NamedTuple):
    """The witnesses and then the odometry, weighted, with their rows in the network and their trust."""

    solver: LeastSquares
    edges: Factors
    rows: np.ndarray
    trust: np.ndarray
    errors: np.ndarray
    system: Linearised


class Scored:
    """A hypothesis, the algorithm that proposed it, and the terms of its score."""

    def __init__(self, hypothesis: Hypothesis, solved_by: str) -> None:
        network, noise = hypothesis.network, hypothesis.noise
        self.hypothesis, self.solved_by = hypothesis, solved_by
        self._leads: WeakKeyDictionary[Scored, float] = WeakKeyDictionary()
        accepted = np.flatnonzero(hypothesis.accepted & ~network.odometry)
        self.witnesses = middles(network.segments, accepted)
        """One accepted loop of each segment that has any."""
        self._every = every = network.segment_middles
        names, kinds = network.segments[every], network.in_cluster[every].astype(int)
        sizes = np.bincount(network.segments[accepted], minlength=len(network.odometry))[names]
        self.believed = sizes > 0
        """For each segment."""
        chains = int(np.count_nonzero(network.chains == np.arange(network.count)))
        self._joins = chains - len(hypothesis.solver.anchors)

        near = np.full(len(network.odometry), -np.inf)
        near[hypothesis.loops] = hypothesis.densities.false
        drifts = np.zeros((len(near), len(noise.scatter)))
        drifts[hypothesis.loops] = hypothesis.drifts
        self._drifts = drifts.take(every, axis=0)
        false_shares = np.log(noise.shares / (1 - noise.shares[:, [TRUE]])).take(kinds, axis=0)
        self._near, self._far = near[every] + false_shares[:, NEAR], false_shares[:, FAR]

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
        if other not in self._leads:
            flattering = max(self, other, key=lambda each: each.hypothesis.noise.chance)
            decoys, both = flattering.hypothesis.decoy_variances, self.believed & other.believed
            members = (self._members - other._members)[both].sum() if both.any() else 0.0
            self._leads[other] = float(self._score(other, decoys) - other._score(self, decoys) + members)
        return self._leads[other]

    def vouched_for(self, other: 'Scored', prior: float) -> 'Scored':
        """Itself, with the likelihood of the same verdicts under another model of the odometry added in.

        Call it before any `lead`, as those are kept.
        """
        self._fit = float(np.logaddexp(self._fit, other._fit + prior))
        return self

    @cached_property
    def checks(self) -> Checks:
        """The witnesses and the likeliest rejected segments, each against the other witnesses."""
        hypothesis, count = self.hypothesis, len(self.witnesses)
        network, noise, poses = hypothesis.network, hypothesis.noise, hypothesis.poses
        left = middles(
            network.segments, hypothesis.loops[~network.in_segment_of(self.witnesses)[hypothesis.loops]]
        )
        loops = np.append(self.witnesses, left[np.argsort(-hypothesis.odds[left])[:_MOST_REJECTED]])
        solver, edges, rows, trust, errors, system = self.thinned
        posterior = Posterior(solver, edges, rows, Minimum(poses, errors, system))
        innovations = predicted(hypothesis.edges(loops), poses, posterior.samples)
        innovations.values[:count], innovations.drift[:count] = posterior.left_out(
            np.arange(count), trust[:count]
        )
        scores = innovations.scores(noise.scatter)
        joint = noise.joint(noise.densities(scores), network.in_cluster[loops])
        joint[TRUE] += np.log(np.bincount(network.segments)[network.segments[loops]])
        return Checks(loops, innovations, scores.misfit, softmax(joint, axis=0))

    def doubtful(self) -> np.ndarray:
        """A mask of the segments whose witnesses the others do not bear out beyond doubt."""
        unsure = self.checks.classes[TRUE, : len(self.witnesses)] < expit(DECISIVE)
        return self.hypothesis.network.in_segment_of(self.witnesses[unsure])

    def longest_rejected(self) -> np.ndarray:
        """A mask of the cluster along one stretch of odometry with the most rejected segments, if several."""
        network, rejected = self.hypothesis.network, self._every[~self.believed]
        clusters, (first, second) = network.clusters, network.chains[network.edges.ends[rejected].T]
        counts = np.bincount(clusters[rejected[first == second]], minlength=1)
        return (clusters == counts.argmax()) & (counts.max() > 1)

    @cached_property
    def thinned(self) -> Thinned:
        hypothesis = self.hypothesis
        rows = np.append(self.witnesses, np.flatnonzero(hypothesis.network.odometry))
        trust = hypothesis.noise.trust(hypothesis.residuals[rows])
        edges = hypothesis.edges(rows, np.sqrt(trust)[:, None])
        solver = LeastSquares(hypothesis.network.count, edges)
        return Thinned(solver, edges, rows, trust, *solver.errors_and_system(edges, hypothesis.poses))

    def close(self) -> None:
        """Frees what only the best hypothesis needs again."""
        self.hypothesis.close()
        vars(self).pop('thinned', None)

    def _score(self, other: 'Scored', decoy_variances: np.ndarray) -> float:
        rows, count = np.flatnonzero(other.believed & ~self.believed), int(np.count_nonzero(~self.believed))
        far = self._far[rows] + shared_chance(decoy_variances, self._drifts[rows], count)
        false = float(np.logaddexp(self._near[rows], far).sum())
        if not len(self.witnesses) and len(other.witnesses) > 1 and not other._joins:
            false = max(false, other._as_near_misses)
        # Before a loop joins two parts, one may lie anywhere, as a decoy's end does.
        return self._fit + false + self._joins * float(chance_of(decoy_variances))

    @cached_property
    def _as_near_misses(self) -> float:
        """The witnesses' log-density if all are near misses: these too share the odometry's drift."""
        solver, edges, *_ = self.thinned
        edges, count = edges._replace(whitening=edges.whitening.copy()), len(self.witnesses)
        own = np.diagonal(edges.whitening[:count], axis1=1, axis2=2)
        scatter, partial = self.hypothesis.noise.scatter, self.hypothesis.network.partial[self.witnesses]
        roots = np.eye(own.shape[1]) / np.hypot(scatter, 1 / own)[:, None]
        if partial.any():
            roots[partial] = widened(edges.whitening[:count][partial], scatter)
        edges.whitening[:count] = roots
        peak, misfit = self._laplace(edges, *solver.errors_and_system(edges, self.hypothesis.poses))
        return self._near_shares + peak - misfit / 2

    def _laplace(self, edges: Factors, errors: np.ndarray, system: Linearised) -> tuple[float, float]:
        """With the poses integrated out: the log-density of an exact fit, and these edges' misfit."""
        peak = log_determinant(edges.whitening, np.arange(len(edges.ends))) - system.factor.log_volume
        peak += float(
            credit(edges.whitening[: len(self.witnesses)], self.hypothesis.noise.chance_widths).sum()
        )
        return peak, float(np.sum(system.fit(edges.ends, errors)[1] ** 2))

    @cached_property
    def _members(self) -> np.ndarray:
        """By segment: the log-density of all its loops but one, each given all the other accepted edges."""
        hypothesis, segments = self.hypothesis, self.hypothesis.network.segments
        densities = np.logaddexp.reduce(hypothesis.noise.joint(hypothesis.densities, hypothesis.in_cluster))
        sums, names = np.bincount(segments[hypothesis.loops], densities, len(segments)), segments[self._every]
        return sums[names] * (1 - 1 / np.bincount(segments)[names])

    def _likelihood(self) -> float:
        """The witnesses' log-density given the odometry, by Laplace's approximation."""
        noise, (_, edges, _, trust, errors, system) = self.hypothesis.noise, self.thinned
        peak, misfit = self._laplace(edges, errors, system)
        # Drift over a long way may outgrow the noise that neighbours show, so the variance has a prior too.
        freedom = TAIL + len(noise.scatter) * (len(self.witnesses) - self._joins)
        unmeasured = int(np.count_nonzero(~self.hypothesis.network.measured[self.witnesses]))
        freedom = max(TAIL, freedom - unmeasured)
        misfit += TAIL
        variance = np.clip(misfit / freedom, 1.0, max(1.0, np.min(noise.most / noise.sigmas)) ** 2)
        fall = (misfit / variance + freedom * np.log(variance) - TAIL) / 2
        return peak - fall + TAIL / 2 * np.sum(np.log(trust) + 1 - trust)
