"""How well a map explains loops that cannot be true. One that is folded up explains any."""

import numpy as np
from scipy.special import chdtri

from robust_perception.graph.factors import Factors
from robust_perception.problems.rows import median

_DECOYS = 256
_MEDIAN_SQUARE = chdtri(1, 0.5)


class Decoys:
    """Loops between arbitrary poses, with the real loops' measurements."""

    def __init__(self, loops: Factors, count: int, precisions: np.ndarray | None) -> None:
        """`precisions` stand for those of the loops if some leave a direction unmeasured."""
        random, size = np.random.default_rng(0), len(loops.axes)
        loops = loops.take(random.integers(len(loops.ends), size=_DECOYS))
        ends = random.integers(count, size=(_DECOYS, 2))
        self._edges = Factors(ends, loops.measurements, np.tile(np.eye(size), (_DECOYS, 1, 1)))
        if precisions is None:
            precisions = median(np.diagonal(loops.whitening, axis1=1, axis2=2))
        self._stated = 1 / precisions

    def variances(self, poses: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """Of their errors by axis, which are no smaller than the loops' own noise.

        A stretch that sticks out of a folded map hides the fold from the mean, but not from the median.
        """
        squares = np.square(self._edges.errors(poses).T, order='C')
        variances = np.minimum(squares.sum(axis=1) / _DECOYS, median(squares.T) / _MEDIAN_SQUARE)
        return variances + (self._stated * sigmas) ** 2


def chance_of(variances: np.ndarray) -> np.ndarray:
    """The log-density of a decoy's error at zero."""
    return np.einsum('...a->...', np.log(variances)) / -2


def shared_chance(variances: np.ndarray, drifts: np.ndarray, count: int) -> np.ndarray:
    """That of a false loop's error, for each row of `drifts`, if `count` loops are false.

    The error holds the drift between the loop's own ends, so even on a flat map it is no sharper than that.
    The false loops all share one drift, so together they pay for it once.
    """
    sharp = chance_of(variances)
    return sharp - (sharp - chance_of(np.maximum(variances, drifts))) / max(count, 1)
