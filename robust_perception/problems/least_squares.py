"""Linear least squares on errors and their Jacobians: its step, its leverages and its covariance."""

import numpy as np
from scipy.special import chdtri, fdtri

from robust_perception.compiled import kernel, vectorised

RIDGE = 1e-9
"""A damping that only holds the directions which no residual sees."""
_LEAST_RIDGE, _FEW_ROWS = 1e-13, 30
# So many rows at a time are laid out by column, which the cache holds and SIMD can sum.
_BLOCK = 72


def sandwich(
    jacobians: np.ndarray, errors: np.ndarray, weights: np.ndarray, dims: np.ndarray | None = None
) -> np.ndarray:
    """The covariance of weighted least squares. Given many rows, the weights need not be inverse variances.

    A model away from least squares, as a maximum consensus may be, also owes that distance.
    `dims` counts the directions in which each row errs, if those are not all.
    """
    (count, most_dims, size), weights = jacobians.shape, weights / weights.max()
    dims = np.full(count, most_dims) if dims is None else dims
    gain, leverages = gain_and_leverages(jacobians, weights)
    # A row pulls the model towards itself, and so hides a share of its own error.
    shown = np.maximum(1 - leverages / dims, 1e-3)
    # Errors in their own directions follow uneven noise, but a few of them span too little.
    pulls = np.einsum('nki,nk->ni', jacobians, errors * weights[:, None])
    even = _gram(jacobians, weights) * (weights @ (errors**2).sum(axis=1) / (dims @ shown))
    trust, net = count / (count + _FEW_ROWS), pulls.sum(axis=0)
    scatter = trust * _gram(pulls[:, None], 1 / shown) + (1 - trust) * even + np.outer(net, net)
    # The noise is itself estimated, so the 95 % region is Fisher's, and wider than a Gaussian's.
    widening = size * fdtri(size, max(1, dims.sum() - size), 0.95) / chdtri(size, 0.05)
    return widening * gain @ scatter @ gain


def gain_and_leverages(jacobians: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the information, and how many of the parameters each row fixes."""
    terms = terms_of(np.zeros(jacobians.shape[:2]), np.ascontiguousarray(jacobians), np.sqrt(weights))
    root = whitening(moments_of_terms(terms), _LEAST_RIDGE)
    return root @ root.T, _whitened_squares(terms, root)


def leverages_of(terms: np.ndarray) -> np.ndarray:
    return _whitened_squares(terms, whitening(moments_of_terms(terms), _LEAST_RIDGE))


@kernel
def whitening(moments: np.ndarray, ridge: float) -> np.ndarray:
    """W, where W W' is the inverse of the information. By Cholesky, as a LAPACK call costs more.

    The ridge is a share of each diagonal entry, so that one serves parameters of any unit.
    """
    size, system, largest = len(moments) - 1, moments.copy(), 1e-200
    root = np.zeros((size, size))
    for a in range(size):
        root[a, a], largest = 1.0, max(largest, moments[a, a])
    for a in range(size):
        pivot = max(system[a, a], 0.0) + ridge * max(moments[a, a], 1e-30 * largest)
        for b in range(a + 1, size):
            factor = system[b, a] / pivot
            for c in range(size):
                system[b, c] -= factor * system[a, c]
                root[c, b] -= factor * root[c, a]
        for c in range(size):
            root[c, a] /= np.sqrt(pivot)
    return root


@vectorised
def _whitened_squares(terms: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The squared norm of each row's Jacobian times a `whitening`, which is upper triangular."""
    squares, line = np.zeros(terms.shape[2]), np.zeros(terms.shape[2])
    for k in range(terms.shape[1]):
        for b in range(len(root)):
            for a in range(b + 1):
                factor = root[a, b]
                for i in range(len(line)):
                    line[i] += factor * terms[a, k, i]
            for i in range(len(line)):
                squares[i], line[i] = squares[i] + line[i] ** 2, 0.0
    return squares


def _gram(jacobians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return moments_of(np.zeros(jacobians.shape[:2]), np.ascontiguousarray(jacobians), weights)[:-1, :-1]


def least_vectors(equations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Unit vectors, as rows, from the one that best satisfies these (n, d, p) equations to the worst."""
    return np.ascontiguousarray(np.linalg.eigh(np.nan_to_num(_gram(equations, weights)))[1].T)


@vectorised
def moments_of(errors: np.ndarray, jacobians: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted Gram matrix of [Jacobian | error]: information, gradient and, last, the cost."""
    count, dims, size = jacobians.shape
    moments, block = np.zeros((size + 1, size + 1)), np.empty((size + 1, _BLOCK * dims))
    for start in range(0, count, _BLOCK):
        filled = 0
        for i in range(start, min(start + _BLOCK, count)):
            if weights[i] == 0:
                continue
            root = np.sqrt(weights[i])
            for k in range(dims):
                for a in range(size):
                    block[a, filled] = root * jacobians[i, k, a]
                block[size, filled] = root * errors[i, k]
                filled += 1
        add_gram(block, filled, moments)
    return moments


@vectorised
def add_gram(lines: np.ndarray, count: int, gram: np.ndarray) -> None:
    """Adds the dot products of the lines, over their first so many entries."""
    for start in range(0, count, 4 * _BLOCK):
        first, last = np.uint64(start), np.uint64(min(start + 4 * _BLOCK, count))
        for a in range(len(lines)):
            for b in range(a + 1):
                total = gram[a, b]
                for c in range(first, last):
                    total += lines[a, c] * lines[b, c]
                gram[a, b] = gram[b, a] = total


@kernel
def terms_of(errors: np.ndarray, jacobians: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """[Jacobian | error] as (p + 1, d, n), each row times its factor. Loops over the rows can use SIMD."""
    count, dims, size = jacobians.shape
    terms = np.empty((size + 1, dims, count))
    for i in range(count):
        for k in range(dims):
            for a in range(size):
                terms[a, k, i] = factors[i] * jacobians[i, k, a]
            terms[size, k, i] = factors[i] * errors[i, k]
    return terms


def errors_and_jacobians(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return terms[-1].T.copy(), terms[:-1].T.copy()


@kernel
def moments_of_terms(terms: np.ndarray) -> np.ndarray:
    """As `moments_of`, where the factors were the roots of the weights."""
    size, dims, count = terms.shape
    moments = np.zeros((size, size))
    add_gram(terms.reshape(size, dims * count), dims * count, moments)
    return moments


@kernel
def damped_step(moments: np.ndarray, damping: float) -> tuple[np.ndarray, float]:
    """The step and the fall in cost that it promises, which is NaN if the system is singular."""
    size, system = len(moments) - 1, moments.copy()
    for a in range(size):
        system[a, a] *= 1 + damping
    for a in range(size):
        for b in range(a + 1, size):
            factor = system[a, b] / system[a, a]
            for c in range(np.uint64(b), np.uint64(size + 1)):  # Unsigned: no check for a negative index.
                system[b, c] -= factor * system[a, c]
    step, promised = np.empty(size), 0.0
    for a in range(size - 1, -1, -1):
        total = system[a, size]
        for b in range(a + 1, size):
            total += system[a, b] * step[b]
        step[a] = -total / system[a, a]
        promised -= step[a] * moments[a, size]
    return step, promised
