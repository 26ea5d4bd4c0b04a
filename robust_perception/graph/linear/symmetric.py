"""Small symmetric matrices inside kernels.

Where a kernel takes `axes`, a tuple, its length is the size: known at compilation, it lets loops unroll.
"""

import numpy as np
from numba import uint64

from robust_perception.compiled import kernel
from robust_perception.graph.linear.blocks import Index

# A pivot that rounding has eaten is put back at this share of its diagonal entry.
_LEAST_PIVOT = 1e-15
# A correlation that a few dozen posterior samples cannot tell from none.
_UNCORRELATED = 0.02
_MOST_SWEEPS = 10


@kernel
def invert_root(matrices: np.ndarray, k: Index, originals: np.ndarray, row: Index) -> None:
    """Replaces a matrix by the inverse of its lower Cholesky factor.

    `originals[row]` is its diagonal before anything was subtracted from it.
    """
    if originals.shape[1] == 3:
        _invert_root(matrices, uint64(k), originals, uint64(row), (0, 1, 2))
    else:
        _invert_root(matrices, uint64(k), originals, uint64(row), (0, 1, 2, 3, 4, 5))


@kernel
def _invert_root(
    matrices: np.ndarray, k: Index, originals: np.ndarray, row: Index, axes: tuple[int, ...]
) -> None:
    """Elimination on the upper triangle, and on the identity, which takes the lower one's place."""
    size = len(axes)
    for a in range(size):
        scale = 1 / np.sqrt(max(abs(matrices[k, a, a]), _LEAST_PIVOT * originals[row, a], 1e-300))
        matrices[k, a, a] = 1.0
        for b in range(size):
            matrices[k, a, b] *= scale
        for below in range(size):
            if below > a:
                factor, matrices[k, below, a] = matrices[k, a, below], 0.0
                for b in range(size):
                    matrices[k, below, b] -= factor * matrices[k, a, b]
        for b in range(size):
            if b > a:
                matrices[k, a, b] = 0.0


@kernel
def solve_in_place(matrix: np.ndarray, vector: np.ndarray, axes: tuple[int, ...]) -> float:
    """By LDLᵀ of the lower triangle. It overwrites the matrix, and returns the root of the determinant."""
    size, volume = len(axes), 1.0
    for a in range(size):
        matrix[size, a] = _LEAST_PIVOT * matrix[a, a]
    for a in range(size):
        pivot = max(matrix[a, a], matrix[size, a])
        inverse, volume = 1 / pivot, volume * np.sqrt(pivot)
        for below in range(size):
            if below > a:
                factor = matrix[a, below] = matrix[below, a] * inverse
                vector[below] -= factor * vector[a]
                for b in range(size):
                    if a < b <= below:
                        matrix[below, b] -= factor * matrix[b, a]
        vector[a] *= inverse
    for step in range(size):
        for b in range(size):
            if b > size - 1 - step:
                vector[size - 1 - step] -= matrix[size - 1 - step, b] * vector[b]
    return volume


@kernel
def diagonalise(matrices: np.ndarray, directions: np.ndarray, axes: tuple[int, ...]) -> None:
    """Jacobi's method on `matrices[0]`, a sampled covariance. `directions[0]` gets the axes as rows."""
    size = len(axes)
    for a in range(size):
        for b in range(size):
            directions[0, a, b] = a == b
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(size):
            for q in range(p):
                first, second, both = matrices[0, p, p], matrices[0, q, q], matrices[0, p, q]
                if not both**2 > _UNCORRELATED**2 * abs(first * second):
                    continue
                turned, half = True, (second - first) / 2
                side = half + np.copysign(np.sqrt(half**2 + both**2), half)
                scale = 1 / np.sqrt(side**2 + both**2)
                cos, sin = side * scale, both * scale
                for k in range(size):
                    u, v = matrices[0, p, k], matrices[0, q, k]
                    matrices[0, p, k], matrices[0, q, k] = cos * u - sin * v, sin * u + cos * v
                    u, v = directions[0, p, k], directions[0, q, k]
                    directions[0, p, k], directions[0, q, k] = cos * u - sin * v, sin * u + cos * v
                for k in range(size):
                    matrices[0, k, p], matrices[0, k, q] = matrices[0, p, k], matrices[0, q, k]
                matrices[0, p, p], matrices[0, q, q] = first - both**2 / side, second + both**2 / side
                matrices[0, p, q] = matrices[0, q, p] = 0.0
        if not turned:
            return


@kernel
def log_determinant(roots: np.ndarray, chosen: np.ndarray) -> float:
    """Of the chosen triangular matrices together. One logarithm serves many."""
    total, product = 0.0, 1.0
    for k in chosen:
        for a in range(roots.shape[1]):
            product *= roots[k, a, a]
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
    return total + np.log(product)
