"""What true and false edges look like in one graph, learnt from that graph."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, expit, gammaln

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.network import Network
from robust_perception.graph.robust.innovations import Innovations, Scores

LOOPS, ODOMETRY = 0, 1
# The log-odds above which a loop is believed without waiting for surer ones.
SURE = 5.0
# Errors follow Student's t. The drift before a revisit holds biases that no covariance states.
CLUSTER_TAIL = 4.0
_TAILS = np.array([4.0, 6.0, 10.0, 20.0, 40.0])
# An accepted loop's own error stays within this many of its real standard deviations.
_LARGEST_RESIDUAL = 10.0
# Loops and odometry are taken to be no more exact than these shares of a false loop's scatter.
_FINEST = np.array([[1e-3], [1e-4]])
_FALSE_ANGLE = 1.0
# How much data count as much as the starting assumption: of the noise's scale, its shape, and the scatter.
_SCALE_PRIOR, _SHAPE_PRIOR, _SCATTER_PRIOR = 1.0, 10.0, 2.0
_EM_STEPS = 8
# A false loop does more harm than a true one does good. Where most are false, the log-odds fall by this.
_CAUTION = 1.0
_INLIERS_LOST = 0.01
# Real graphs overstate or understate both kinds of edge alike, to within this factor.
_FAIR_RATIO = 3.0


@dataclass(frozen=True)
class Noise:
    sigmas: np.ndarray
    """Real over stated standard deviations: a row for loops, a row for odometry, and a column an axis."""

    scatter: np.ndarray
    """The standard deviations, by axis, of the false loops that come close."""

    least: np.ndarray
    most: np.ndarray
    widest: np.ndarray
    """The limits of `sigmas` and of `scatter`."""

    bracket: tuple[float, float]
    """The limits of `bound`."""

    tail: float = 6.0
    priors: tuple[float, float] = (0.0, 0.0)
    """The logarithm of true loops over false near misses, among lone loops and among members of clusters."""

    @classmethod
    def stated(cls, network: Network, bracket: tuple[float, float]) -> 'Noise':
        axes = network.edges.axes
        scatter = np.where(axes < 3, network.reach, _FALSE_ANGLE)
        precisions = np.diagonal(network.edges.whitening, axis1=1, axis2=2)
        kinds = precisions[~network.odometry], precisions[network.odometry]
        typical = np.array([np.median(each, axis=0) if len(each) else 1 / scatter for each in kinds])
        # A bound that the user gave speaks of Gaussian errors of the stated shape.
        low, high = np.array(bracket) / np.sqrt(chdtri(len(axes), _INLIERS_LOST))
        least, most = np.clip(_FINEST * scatter * typical, low, high), np.full(typical.shape, high)
        return cls(np.clip(1.0, least, most), scatter, least, most, scatter, bracket)

    @property
    def axes(self) -> np.ndarray:
        return lie.axes_of(len(self.scatter))

    @property
    def bound(self) -> float:
        """The largest error of an accepted loop, in its stated standard deviations along the worst axis."""
        return float(np.clip(_LARGEST_RESIDUAL * self.sigmas[LOOPS].max(), *self.bracket))

    def distance(self, other: 'Noise') -> float:
        """The logarithm of the largest factor between the two."""
        return float(np.abs(np.log([*(self.sigmas / other.sigmas), self.scatter / other.scatter])).max())

    def sigmas_of(self, odometry: np.ndarray) -> np.ndarray:
        """A row for each edge, given which are odometry."""
        return self.sigmas.take(odometry, axis=0)

    def balance(self, odometry: np.ndarray) -> np.ndarray:
        """Factors on the stated weights: 1, unless those favour loops or odometry far more than is right."""
        ratio = np.exp(np.log(self.sigmas[LOOPS] / self.sigmas[ODOMETRY]).mean())
        excess = ratio / np.clip(ratio, 1 / _FAIR_RATIO, _FAIR_RATIO)
        # The correction sets in without a jump, and is whole at the square of the fair ratio.
        correction = np.clip(excess**2, min(ratio, 1), max(ratio, 1))
        return np.where(odometry, correction, 1.0)[:, None]

    def with_sigmas(self, sigmas: np.ndarray) -> 'Noise':
        return replace(self, sigmas=np.clip(sigmas, self.least, self.most))

    def evidence(self, scores: Scores, in_cluster: np.ndarray | bool = False) -> np.ndarray:
        """The logarithm of a true loop's density over a false one's.

        Where drift outweighs the scatter, a false loop is as far off as a true one, up to a usual misfit.
        """
        return self._evidence(scores, in_cluster, len(self.scatter), self.sigmas[LOOPS].max())

    def least_evidence(self, loops: Innovations, scales: np.ndarray) -> np.ndarray:
        """With a false loop's density taken at its peak: a row for each pair of factors on `sigmas`."""
        worst = np.clip(scales[:, [LOOPS]] * self.sigmas[LOOPS], self.least[LOOPS], self.most[LOOPS])
        return self._evidence(loops.scores_under(self.scatter, scales), False, 0, worst.max(axis=1)[:, None])

    def _evidence(
        self, scores: Scores, in_cluster: np.ndarray | bool, usual_misfit: int, sigma: np.ndarray
    ) -> np.ndarray:
        size, (low, high) = len(self.scatter), self.bracket
        largest = np.minimum(np.maximum(_LARGEST_RESIDUAL, low / sigma), high / sigma)
        tail = np.where(in_cluster, CLUSTER_TAIL, self.tail)
        peak = np.where(in_cluster, 0.0, _peak(self.tail, size))
        usual = np.minimum(scores.false_misfit, usual_misfit)
        ratios = scores.sharpness + peak + (tail + size) / 2 * np.log((tail + usual) / (tail + scores.misfit))
        return np.where(scores.residual <= largest, ratios, -np.inf)

    def odds(self, scores: Scores, in_cluster: np.ndarray | bool = False) -> np.ndarray:
        """The logarithm of the odds that a loop is true."""
        return self.evidence(scores, in_cluster) + np.where(in_cluster, self.priors[1], self.priors[0])

    def trust(self, residuals: np.ndarray) -> np.ndarray:
        """The weights under which least squares fits Student's t."""
        squares = np.minimum(residuals, 3 * _LARGEST_RESIDUAL) ** 2
        return np.minimum(1.0, (CLUSTER_TAIL + len(self.scatter)) / (CLUSTER_TAIL + squares))

    def with_sigmas_fitted(self, squares: np.ndarray, shares: np.ndarray) -> 'Noise':
        """Förstner's variance components, each drawn towards the stated noise where few loops check it."""
        redundancy = shares + 1e-9
        variances = squares / redundancy
        wanted = np.log(np.maximum(self.sigmas * np.sqrt(variances), self.least))
        fitted = np.zeros(wanted.shape)
        for axis, prior in ((None, _SCALE_PRIOR), (0, _SHAPE_PRIOR), (1, _SHAPE_PRIOR), ((), _SHAPE_PRIOR)):
            excess = np.sum(redundancy * (wanted - fitted), axis, keepdims=True)
            fitted += excess / (np.sum(redundancy, axis, keepdims=True) + prior)
        return self.with_sigmas(np.exp(fitted))

    def with_scatter_fitted(self, loops: Innovations, scores: Scores, in_cluster: np.ndarray) -> 'Noise':
        """One step of a mean shift. Weighting a Gaussian by itself halves its variance, hence the 2."""
        weights = expit(-self.odds(scores, in_cluster)) * scores.nearness
        near = weights > 1e-3
        twists = np.linalg.solve(loops.whitening[near], loops.values[near, :, None])[:, :, 0]
        sums = 2 * weights[near] @ np.minimum(twists**2, 9 * self.widest**2) + _SCATTER_PRIOR * self.widest**2
        variances = sums / (weights[near].sum() + _SCATTER_PRIOR)
        return replace(self, scatter=np.minimum(np.sqrt(variances), self.widest))

    def with_odds_fitted(self, scores: Scores, in_cluster: np.ndarray) -> 'Noise':
        """The priors by expectation-maximisation, and then the likeliest tail."""
        ratios, size, nearness = self.evidence(scores, in_cluster), len(self.scatter), scores.nearness
        alone, together = (_log_odds(ratios[kind], nearness[kind]) for kind in (~in_cluster, in_cluster))
        priors, tails = np.where(in_cluster, together, alone), _TAILS[:, None]
        plausible = ratios + priors > -5
        odds = (scores.sharpness + priors)[plausible] + _peak(tails, size)
        odds -= (tails + size) / 2 * np.log(1 + scores.misfit[plausible] / tails)
        likelihoods = np.sum(np.maximum(odds, 0) + np.log(1 + np.exp(-np.abs(odds))), axis=1)
        tail = _TAILS[np.argmax(likelihoods - 2 * np.log(_TAILS))]
        return replace(self, priors=(alone, together), tail=float(tail))


def _peak(tail: np.ndarray | float, size: int) -> np.ndarray:
    """Student's log-density at 0, over the highest, so that where drift drowns all, no loop gains."""
    own, highest = (
        gammaln((t + size) / 2) - gammaln(t / 2) - size / 2 * np.log(t / 2) for t in (tail, CLUSTER_TAIL)
    )
    return own - highest


@kernel
def _log_odds(ratios: np.ndarray, nearness: np.ndarray) -> float:
    """A false loop that is far off says nothing of those that come close."""
    against, odds, false = np.empty(len(ratios)), 1.0, 0.0
    for loop in range(len(ratios)):
        against[loop] = np.exp(min(max(-ratios[loop], -100.0), 100.0))
    for _ in range(_EM_STEPS):
        true, near = 0.0, 0.0
        for loop in range(len(ratios)):
            share = odds / (odds + against[loop])
            true, near = true + share, near + (1 - share) * nearness[loop]
        odds, false = (1 + true) / (1 + near), len(ratios) - true
    return np.log(odds) - _CAUTION * false / (1 + len(ratios))
