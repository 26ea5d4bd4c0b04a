"""A loop is true, a near miss, or a match between any two poses. How many are of each class."""

import numpy as np

from robust_perception.compiled import kernel, vectorised

TRUE, NEAR, FAR = range(3)
# Laplace's rule: one true loop and one false one.
_PRIOR_COUNTS = 1.0, 0.5, 0.5
_PRIOR_SHARES = tuple(count / sum(_PRIOR_COUNTS) for count in _PRIOR_COUNTS)
_EM_STEPS = 8
# Keeps a sum of densities finite.
_LARGEST_EXPONENT = 200.0


def prior_shares() -> np.ndarray:
    return np.array([_PRIOR_SHARES] * 2)


@kernel
def _ratio(logarithm: float) -> float:
    return np.exp(min(max(logarithm, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@vectorised
def fitted_shares(
    true: np.ndarray, near: np.ndarray, in_cluster: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By expectation-maximisation, for each row of log-densities over that of chance.

    Returns the (rows, 2, 3) shares, among lone loops and among members of clusters, and the log-likelihoods.
    """
    shares, likelihoods = np.empty((len(true), 2, 3)), np.zeros(len(true))
    ratios = np.empty((2, len(in_cluster)))
    for row in range(len(true)):
        for kind in range(2):
            members = 0
            for loop in range(len(in_cluster)):
                if in_cluster[loop] == kind:
                    ratios[0, members], ratios[1, members] = _ratio(true[row, loop]), _ratio(near[row, loop])
                    members += 1
            of_true, of_near, of_far = _PRIOR_SHARES
            for _ in range(_EM_STEPS):
                trues, nears, fars = _PRIOR_COUNTS
                for loop in range(members):
                    as_true, as_near = of_true * ratios[0, loop], of_near * ratios[1, loop]
                    scale = 1 / (as_true + as_near + of_far)
                    trues += as_true * scale
                    nears += as_near * scale
                    fars += of_far * scale
                total = trues + nears + fars
                of_true, of_near, of_far = trues / total, nears / total, fars / total
            shares[row, kind, 0], shares[row, kind, 1], shares[row, kind, 2] = of_true, of_near, of_far
            for loop in range(members):
                likelihoods[row] += np.log(of_true * ratios[0, loop] + of_near * ratios[1, loop] + of_far)
    return shares, likelihoods
