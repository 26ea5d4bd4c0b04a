"""A loop is true, a near miss, or a match between any two poses. How many are of each class."""

import numpy as np

from robust_perception.compiled import kernel

TRUE, NEAR, FAR = range(3)
# Laplace's rule: one true loop and one false one.
_PRIOR_COUNTS = np.array([1.0, 0.5, 0.5])
_EM_STEPS = 8
# Keeps a sum of densities finite.
_LARGEST_EXPONENT = 200.0


def prior_shares() -> np.ndarray:
    return np.tile(_PRIOR_COUNTS / _PRIOR_COUNTS.sum(), (2, 1))


def fitted_shares(
    true: np.ndarray, near: np.ndarray, in_cluster: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By expectation-maximisation, for each row of log-densities over that of chance.

    Returns the (rows, 2, 3) shares, among lone loops and among members of clusters, and the log-likelihoods.
    """
    true, near = (np.exp(np.clip(each, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) for each in (true, near))
    shares = _shares(true, near, in_cluster, _PRIOR_COUNTS)
    own = shares[:, in_cluster.astype(int)]
    return shares, np.log(own[..., TRUE] * true + own[..., NEAR] * near + own[..., FAR]).sum(axis=1)


@kernel
def _shares(true: np.ndarray, near: np.ndarray, in_cluster: np.ndarray, prior: np.ndarray) -> np.ndarray:
    shares, counts = np.empty((len(true), 2, 3)), np.empty((2, 3))
    for row in range(len(true)):
        for step in range(_EM_STEPS + 1):
            for kind in range(2):
                for each in range(3):
                    counts[kind, each] = prior[each]
            for loop in range(len(in_cluster) if step else 0):
                kind = int(in_cluster[loop])
                as_true, as_near = (
                    shares[row, kind, 0] * true[row, loop],
                    shares[row, kind, 1] * near[row, loop],
                )
                scale = 1 / (as_true + as_near + shares[row, kind, 2])
                counts[kind, 0] += as_true * scale
                counts[kind, 1] += as_near * scale
                counts[kind, 2] += shares[row, kind, 2] * scale
            for kind in range(2):
                total = counts[kind, 0] + counts[kind, 1] + counts[kind, 2]
                for each in range(3):
                    shares[row, kind, each] = counts[kind, each] / total
    return shares
