"""The generalised eigenproblem of small symmetric matrices."""

import numpy as np
from scipy.linalg.lapack import dsygv


def principal_shares(part: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratios of two quadratic forms, least first, and their directions as columns.

    `scipy.linalg.eigh` spends ten times as long on its arguments as on this.
    """
    shares, directions, failure = dsygv(part, whole)
    if failure:
        raise np.linalg.LinAlgError(f"LAPACK's dsygv failed with {failure}")
    return shares, directions
