"""What true and false edges look like in one graph, learnt from that graph."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from robust_perception.graph import lie
from robust_perception.graph.network import FALSE_ANGLE, Network
from robust_perception.graph.robust.innovations import Innovations, Scores, miss_parts
from robust_perception.graph.robust.loop_clusters import COARSEST
from robust_perception.graph.robust.mixture import FAR, NEAR, TRUE, fitted_shares, prior_shares
from robust_perception.graph.robust.unmeasured import credit

LOOPS, ODOMETRY = 0, 1
DECISIVE = 5.0
"""The log-odds that leave no doubt, of a loop or of one hypothesis over another."""
MARGIN = 1.0
"""The log-odds that a loop needs to get in, and a hypothesis to win."""
TAIL = 4.0
"""Errors follow Student's t. The drift before a revisit holds biases that no covariance states."""
# An accepted loop's own error stays within this many of its real standard deviations.
_LARGEST_RESIDUAL = 10.0
# No edge is taken to be more exact than this share of a near miss.
_FINEST = 1e-4
# A loop with a smaller share of being a near miss is not worth the work.
_NEGLIGIBLE = 1e-3
# The stated shape of the noise counts as this many errors. Its scale, and the assumed scatter, count as one.
_SHAPE_PRIOR = 10.0
INLIERS_LOST = 0.01
# Real graphs overstate or understate both kinds of edge alike, to within this factor.
_FAIR_RATIO = 3.0


class Densities(NamedTuple):
    """The logarithms of loops' densities."""

    true: np.ndarray
    near: np.ndarray
    """If they are near misses."""
    false: np.ndarray
    """`near`, but never below that at a usual misfit: no loop is true for being too far off to be false."""


@dataclass(frozen=True)
class Noise:
    sigmas: np.ndarray
    """Real over stated standard deviations: a row for loops, a row for odometry, and a column an axis."""

    scatter: np.ndarray
    """The standard deviations, by axis, of the false loops that come close."""

    least: np.ndarray
    most: np.ndarray
    assumed: np.ndarray
    """The limits of `sigmas`, and the `scatter` that is assumed until near misses show another."""

    bracket: tuple[float, float]
    """The limits of `bound`."""

    forward: int
    """The axis along which the odometry moves the most."""

    chance: float = -np.inf
    """The log-density with which a loop between any two poses fits the map exactly."""

    shares: np.ndarray = field(default_factory=prior_shares)
    """Of true loops, near misses and far ones: a row for lone loops, and one for members of clusters."""

    chance_widths: np.ndarray | None = None
    """As in `Network`."""

    @classmethod
    def stated(cls, network: Network, bracket: tuple[float, float]) -> 'Noise':
        axes, scatter = network.edges.axes, network.scatter
        typical = np.array([network.precisions(kind) for kind in (~network.odometry, network.odometry)])
        # A bound that the user gave caps Gaussian errors of the stated shape. They may be far smaller.
        high = bracket[1] / np.sqrt(chdtri(len(axes), INLIERS_LOST))
        least = np.minimum(_FINEST * scatter * typical, high)
        # The odometry's error adds up over the steps that it takes to cross a near miss.
        coarsest = np.array([scatter, np.where(axes < 3, np.sqrt(network.step * network.reach), FALSE_ANGLE)])
        most = np.clip(COARSEST * coarsest * typical, least, high)
        shifts = network.edges.measurements[network.odometry][:, axes[axes < 3], 3]
        forward = int(np.argmax(np.sum(shifts**2, axis=0)))
        sigmas, widths = np.clip(1.0, least, high), network.chance_widths
        return cls(sigmas, scatter, least, most, scatter, bracket, forward, chance_widths=widths)

    @property
    def axes(self) -> np.ndarray:
        return lie.axes_of(len(self.scatter))

    @property
    def bound(self) -> float:
        """The largest error of an accepted loop, in its stated standard deviations along the worst axis."""
        return float(np.clip(_LARGEST_RESIDUAL * self.sigmas[LOOPS].max(), *self.bracket))

    @property
    def at_limit(self) -> bool:
        """Whether the steps' lengths would have to be coarser than odometry can be.

        False loops agree by stretching the path. Real odometry can be at its limit in height or in attitude.
        """
        axis = ODOMETRY, self.forward
        return self.bracket[1] == np.inf and bool(self.sigmas[axis] >= self.most[axis])

    def with_room_for(self, sigmas: np.ndarray) -> 'Noise':
        """With these sigmas. As far as they bear out the stated noise, that may exceed the usual limits."""
        most = np.maximum(self.most, _FAIR_RATIO * np.minimum(sigmas, 1.0))
        high = self.bracket[1] / np.sqrt(chdtri(len(self.scatter), INLIERS_LOST))
        return replace(self, most=np.minimum(most, high)).with_sigmas(sigmas)

    def distance(self, other: 'Noise') -> float:
        """The logarithm of the largest factor between the two."""
        ratios = np.append(self.sigmas / other.sigmas, self.scatter / other.scatter)
        return float(np.abs(np.log(ratios)).max())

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
        return replace(self, sigmas=np.minimum(np.maximum(sigmas, self.least), self.most))

    def densities(self, scores: Scores, sigma: np.ndarray | None = None) -> Densities:
        """`sigma` stands for the loops' largest real over stated standard deviation."""
        low, high = self.bracket
        sigma = self.sigmas[LOOPS].max() if sigma is None else sigma
        largest = np.minimum(np.maximum(_LARGEST_RESIDUAL, low / sigma), high / sigma)
        peak = self._peak(scores)
        true = np.where(scores.residual <= largest, peak - self._fall(scores.misfit), -np.inf)
        peak = peak - scores.sharpness
        near = peak - self._fall(scores.false_misfit)
        return Densities(true, near, np.maximum(near, peak - self._fall(len(self.scatter))))

    def _peak(self, scores: Scores) -> np.ndarray:
        if self.chance_widths is None:
            return scores.peak
        return scores.peak + np.resize(credit(scores.whitening, self.chance_widths), scores.peak.shape[-1])

    def _fall(self, misfit: np.ndarray | int) -> np.ndarray:
        return (TAIL + len(self.scatter)) / 2 * np.log(1 + misfit / TAIL)

    def evidence(self, scores: Scores) -> np.ndarray:
        """The logarithm of a true loop's density over a near miss's."""
        true, _, false = self.densities(scores)
        return true - false

    def joint(self, densities: Densities, in_cluster: np.ndarray | bool = False) -> np.ndarray:
        """The log-probabilities of each loop's measurement and its being true, a near miss or far off."""
        joint = np.log(self.shares).T.take(np.full(len(densities.true), in_cluster, np.intp), axis=1)
        joint[TRUE] += densities.true
        joint[NEAR] += densities.false
        joint[FAR] += self.chance
        return joint

    def odds(self, scores: Scores, in_cluster: np.ndarray | bool = False) -> np.ndarray:
        """The logarithm of the odds that a loop is true."""
        return odds_of(self.joint(self.densities(scores), in_cluster))

    def trust(self, residuals: np.ndarray) -> np.ndarray:
        """The weights under which least squares fits Student's t."""
        return np.minimum(1.0, (TAIL + len(self.scatter)) / (TAIL + residuals**2))

    def with_sigmas_fitted(self, squares: np.ndarray, shares: np.ndarray) -> 'Noise':
        """Förstner's variance components, each drawn towards the stated noise where few loops check it."""
        redundancy = shares + 1e-9
        variances = squares / redundancy
        wanted = np.log(np.maximum(self.sigmas * np.sqrt(variances), self.least))
        fitted = np.zeros(wanted.shape)
        for axis, prior in ((None, 1.0), (0, _SHAPE_PRIOR), (1, _SHAPE_PRIOR), ((), _SHAPE_PRIOR)):
            excess = (redundancy * (wanted - fitted)).sum(axis, keepdims=True)
            fitted += excess / (redundancy.sum(axis, keepdims=True) + prior)
        return self.with_sigmas(np.exp(fitted))

    def with_scatter_fitted(
        self, loops: Innovations, densities: Densities, in_cluster: np.ndarray, rejected: np.ndarray
    ) -> 'Noise':
        """One step of variance components under Student's t, over the near misses."""
        joint = self.joint(densities._replace(false=densities.near), in_cluster)
        chances = np.exp(joint - joint.max(axis=0))
        shares = chances[NEAR] / chances.sum(axis=0)
        some = np.flatnonzero(rejected & (shares > _NEGLIGIBLE))
        squares, known, misfits = miss_parts(loops, some, self.scatter)
        shares = shares[some]
        count, weights = shares @ known + 1e-9, shares * (TAIL + len(self.scatter)) / (TAIL + misfits)
        fitted = np.sqrt(weights @ squares / count) * self.scatter / self.assumed
        # Drawn towards the assumed scatter by a factor, since a miss along a corridor is exact across it.
        fitted = np.maximum(fitted, _FINEST) ** (count / (count + 1))
        # Along some axis it is as wide as assumed, or the true loops' tail would pass for misses.
        return replace(self, scatter=self.assumed * fitted / min(fitted.max(), 1.0))

    def with_shares_fitted(self, densities: Densities, in_cluster: np.ndarray, chance: float) -> 'Noise':
        true, near = densities.true[None] - chance, densities.near[None] - chance
        return replace(self, chance=chance, shares=fitted_shares(true, near, in_cluster)[0][0])


def odds_of(joint: np.ndarray) -> np.ndarray:
    """`Noise.odds`, from `Noise.joint`."""
    return joint[TRUE] - np.logaddexp(joint[NEAR], joint[FAR])
