"""The uncertainty of a solved graph, as draws.

Each draw adds simulated noise to the accepted edges and solves again, which one factorisation does for all
draws at once. Any pair of poses then has a covariance for the price of a few sums, however far apart.
"""

from functools import cache

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.edges import Edges, pull, push
from robust_perception.graph.innovations import Innovations
from robust_perception.graph.least_squares import LeastSquares

DRAWS = 48
# Below this share of an edge's error left to it, nothing else in the graph checks the edge.
_UNCHECKED = 1e-13
_TABLE_ROWS = 1 << 14


@cache
def _noise_table() -> np.ndarray:
    table = np.random.default_rng(0).standard_normal((_TABLE_ROWS, 6, DRAWS))
    table.flags.writeable = False
    return table


def simulated_noise(first: int, count: int, size: int) -> np.ndarray:
    """Unit noise for the edges from `first` on. Past the table's end, rows return with their draws turned."""
    laps = range(first // _TABLE_ROWS, (first + count) // _TABLE_ROWS + 1)
    pieces = []
    for lap in laps:
        rows = _noise_table()[max(first - lap * _TABLE_ROWS, 0) : first + count - lap * _TABLE_ROWS, :size]
        pieces.append(np.roll(rows, lap, axis=2) if lap else rows)
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


class Posterior:
    """Of the poses, given these edges, whose whitened errors are taken to be of unit variance."""

    def __init__(self, solver: LeastSquares, edges: Edges, poses: np.ndarray) -> None:
        self.edges, self.poses = edges, poses
        errors, self._jacobians = edges.linearised(poses)
        # The real errors go through the same solve, which takes off what Gauss-Newton left.
        noise = np.concatenate([errors[:, :, None], simulated_noise(0, *errors.shape)], axis=2)
        factor = solver.factor(edges.ends, self._jacobians)
        self.twists = factor.solve(pull(len(poses), edges.ends, self._jacobians, noise))
        """(poses, d, 1 + DRAWS): the error of each pose that is left, and then its error in each draw."""
        noise -= push(edges.ends, self._jacobians, self.twists)
        self._residuals = noise
        volume = np.log(np.diagonal(edges.whitening, axis1=1, axis2=2)).sum() - factor.log_volume
        self.likelihood = float(volume - np.sum(noise[:, :, 0] ** 2) / 2)
        """The log-density of the measurements with the poses integrated out, but for a constant."""

    def variance_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's squared error along each axis, and what unit noise would leave of it on average."""
        draws = self._residuals[:, :, 1:]
        return self._residuals[:, :, 0] ** 2, np.einsum('mak,mak->ma', draws, draws) / DRAWS

    def left_out(self, rows: np.ndarray) -> Innovations:
        """Of some of the edges, each against all the others.

        The shares of an edge's noise that the fit takes and leaves add up to 1, but only the smaller one is
        well estimated by draws. Their ratio is, whichever is the smaller.
        """
        left, directions = np.linalg.eigh(_covariances(self._residuals, rows))
        fitted = push(self.edges.ends[rows], self._jacobians[rows], self.twists)
        taken = np.sum(directions * (_covariances(fitted, np.arange(len(rows))) @ directions), axis=1)
        ratios = np.maximum(taken, 0.0) / np.maximum(left, _UNCHECKED)
        drift = directions * ratios[:, None, :] @ directions.transpose(0, 2, 1)
        residuals = self._residuals[rows, :, 0]
        values = residuals + np.einsum('mab,mb->ma', drift, residuals)
        return Innovations(values, drift, self.edges.whitening[rows])

    def runs_left_out(self, rows: np.ndarray, starts: np.ndarray) -> Innovations:
        """Of the error that the edges `rows[starts[k]:starts[k + 1]]` share, in the middle one's axes."""
        middles = rows[(starts[:-1] + starts[1:]) // 2]
        sums = _common_errors(
            self.poses, self.edges.ends, self._jacobians, self._residuals, rows, starts, self.edges.axes
        )
        later = self.edges.ends[middles].argmax(axis=1)
        sums = np.linalg.solve(self._jacobians[middles, later].transpose(0, 2, 1), sums)
        values, drift = _undo_fit(_covariances(sums, np.arange(len(sums))), sums[:, :, 0])
        # The members may share a bias, so however many they are, they count as no more exact than one.
        return Innovations(values, drift + np.eye(values.shape[1]), self.edges.whitening[middles])


def predicted(edges: Edges, poses: np.ndarray, twists: np.ndarray) -> Innovations:
    """Of edges that took no part in the solve."""
    errors, jacobians = edges.linearised(poses)
    return Innovations(errors, _predicted_drift(edges.ends, jacobians, twists, errors), edges.whitening)


def _undo_fit(shares: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fit leaves an edge the share `shares` of its innovation, and that is the innovation's precision."""
    identity = np.eye(residuals.shape[1])
    largest = np.maximum(np.trace(shares, axis1=1, axis2=2), 1.0)[:, None, None]
    covariances = np.linalg.inv(shares + _UNCHECKED * largest * identity)
    return np.einsum('mab,mb->ma', covariances, residuals), covariances - identity


@kernel
def _covariances(draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
    size = draws.shape[1]
    result = np.zeros((len(rows), size, size))
    for index in range(len(rows)):
        _covariance(draws[rows[index]], result[index])
    return result


@kernel
def _covariance(draws: np.ndarray, result: np.ndarray) -> None:
    """Of all columns but the first. Four sums side by side keep the processor busy."""
    for a in range(len(draws)):
        for b in range(a + 1):
            w = x = y = z = 0.0
            for k in range(1, DRAWS + 1, 4):
                w += draws[a, k] * draws[b, k]
                x += draws[a, k + 1] * draws[b, k + 1]
                y += draws[a, k + 2] * draws[b, k + 2]
                z += draws[a, k + 3] * draws[b, k + 3]
            result[a, b] = result[b, a] = (w + x + y + z) / DRAWS


@kernel
def _predicted_drift(
    ends: np.ndarray, jacobians: np.ndarray, twists: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Also takes the poses' remaining error off `errors`."""
    size, width = twists.shape[1:]
    drift, draws = np.zeros((len(ends), size, size)), np.zeros((size, width))
    for edge in range(len(ends)):
        first, second = np.uint64(ends[edge, 0]), np.uint64(ends[edge, 1])
        draws.fill(0.0)
        for a in range(size):
            for b in range(size):
                left, right = jacobians[edge, 0, a, b], jacobians[edge, 1, a, b]
                for k in range(width):
                    draws[a, k] += left * twists[first, b, k] + right * twists[second, b, k]
            errors[edge, a] -= draws[a, 0]
        _covariance(draws, drift[edge])
    return drift


@kernel
def _common_errors(
    poses: np.ndarray,
    ends: np.ndarray,
    jacobians: np.ndarray,
    residuals: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Each run's residuals, projected on one rigid motion of all its later poses."""
    size, width = residuals.shape[1:]
    sums = np.zeros((len(starts) - 1, size, width))
    relative, carry, effect = np.eye(4), np.zeros((size, size)), np.zeros((size, size))
    for run in range(len(sums)):
        middle = rows[(starts[run] + starts[run + 1]) // 2]
        for edge in rows[starts[run] : starts[run + 1]]:
            later = 1 if ends[edge, 1] > ends[edge, 0] else 0
            lie.between(poses[ends[edge, later]], poses[max(ends[middle, 0], ends[middle, 1])], relative)
            lie.adjoint(relative, axes, carry)
            lie.multiply(jacobians[edge, later], carry, effect)
            for a in range(size):
                for b in range(size):
                    factor = effect[b, a]
                    for k in range(width):
                        sums[run, a, k] += factor * residuals[edge, b, k]
    return sums
