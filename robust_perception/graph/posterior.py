"""What a solved graph says of each of its edges, and of others. One factorisation serves all samples."""

import numpy as np
from numba import int64, uint64

from robust_perception.compiled import inlined, kernel
from robust_perception.graph import lie
from robust_perception.graph.factors import Factors, moved
from robust_perception.graph.least_squares import STRAIGHT, LeastSquares, Minimum
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.sharing import by_rows
from robust_perception.graph.linear.symmetric import diagonalise
from robust_perception.graph.posterior_samples import SAMPLES, pose_samples, sum_over_samples, write_noise
from robust_perception.graph.robust.innovations import Innovations

# Below this share of an edge's error left to it, nothing else in the graph checks the edge.
_UNCHECKED = 1e-13

# The edges' ends, Jacobians and seeds, and the poses' samples.
_Sampled = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Posterior:
    """Of the poses, given these edges, whose whitened errors are taken to be of unit variance.

    An edge's seed fixes its simulated noise. Were that new in each posterior, a doubtful loop would get
    chance after chance.
    """

    def __init__(
        self,
        solver: LeastSquares,
        edges: Factors,
        seeds: np.ndarray,
        minimum: Minimum,
        spare: np.ndarray | None = None,
    ) -> None:
        """`spare` are samples that nothing needs any more, whose memory the new ones take."""
        system = minimum.near or solver.linearised(edges, minimum.poses)
        self._ends, self._whitening, self._size = edges.ends, edges.whitening, len(edges.axes)
        self._jacobians, self._linearised_at = system.jacobians, system.poses
        # One more solve takes off what Gauss-Newton left.
        left, self._residuals = system.fit(edges.ends, minimum.errors)
        poses, turn = moved(minimum.poses, -left[:, :, 0])
        self.poses = poses if turn < STRAIGHT else minimum.poses
        self.samples = pose_samples(
            len(poses), edges.ends, seeds, system, np.ones(minimum.errors.shape), spare
        )
        self._sampled = edges.ends, self._jacobians, seeds, self.samples

    def variance_parts(self, kinds: np.ndarray) -> np.ndarray:
        """The sums of squared errors, and of what unit noise would leave, by kind (a mask) and axis."""
        cost = 10 * self._size**2
        return np.add.reduce(
            by_rows(_variance_parts, len(kinds), cost, self._sampled, self._residuals, kinds)
        )

    def left_out(self, rows: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations and drift of some of the edges, each against all the others.

        They are in the axes that the edges had before they were weighted by their `trust`.
        """
        size = self._size
        values, drift = np.empty((len(rows), size, 1)), np.empty((len(rows), size, size))
        given = self._sampled, self._residuals, rows, trust, tuple(range(size))
        by_rows(_left_out, len(rows), 50 * size**2, *given, values, drift)
        return values[:, :, 0], drift

    def clusters_left_out(self, rows: np.ndarray, starts: np.ndarray) -> Innovations:
        """Of the error that the edges `rows[starts[k]:starts[k + 1]]` share, in the middle one's axes."""
        ends, middles = self._ends, rows[(starts[:-1] + starts[1:]) // 2]
        inverses = np.linalg.inv(self._jacobians[middles, ends[middles].argmax(axis=1)])
        count, size = inverses.shape[:2]
        sums, shares = np.zeros((count, size, 1)), np.empty((count, size, size))
        given = self._sampled, self._residuals, self._linearised_at, rows, starts, inverses
        by_rows(_common_errors, count, 20 * size**2 * len(rows) // count, *given, sums, shares)
        shares *= 1 / SAMPLES
        # A fit leaves a cluster the share `shares` of its innovation, which is the innovation's precision.
        largest = np.maximum(np.trace(shares, axis1=1, axis2=2), 1.0)[:, None, None]
        covariances = np.linalg.inv(shares + _UNCHECKED * largest * np.eye(shares.shape[1]))
        # The members may share a bias, so however many they are, they count as no more exact than one.
        return Innovations((covariances @ sums)[:, :, 0], covariances, self._whitening.take(middles, axis=0))


def predicted(edges: Factors, poses: np.ndarray, samples: np.ndarray) -> Innovations:
    """Of edges that took no part in the solve."""
    errors, jacobians = edges.linearised(poses)
    drift = np.empty(edges.whitening.shape)
    by_rows(_predicted_squares, len(drift), 15 * len(edges.axes) ** 2, edges.ends, jacobians, samples, drift)
    drift *= 1 / SAMPLES
    return Innovations(errors, drift, edges.whitening)


@inlined
def _leave(
    ends: np.ndarray, jacobians: np.ndarray, seeds: np.ndarray, samples: np.ndarray, k: int, left: np.ndarray
) -> None:
    """Writes to `left[0]` what the fit leaves of edge k's noise in each sample."""
    write_noise(seeds[k], left, 0)
    for end in range(2):
        blocks.subtract(left, 0, jacobians, 2 * k + end, samples, ends[k, end])


@kernel
def _variance_parts(
    sampled: _Sampled, residuals: np.ndarray, kinds: np.ndarray, start: int, stop: int
) -> np.ndarray:
    ends, jacobians, seeds, samples = sampled
    size, width = samples.shape[1:]
    parts, squares, left = np.zeros((2, 2, size)), np.zeros((2, size, width)), np.empty((1, size, width))
    for edge in range(start, stop):
        _leave(ends, jacobians, seeds, samples, edge, left)
        kind = uint64(kinds[edge])
        for a in range(size):
            parts[0, kind, a] += residuals[edge, a, 0] ** 2
            for sample in range(width):
                squares[kind, a, sample] += left[0, a, sample] ** 2
    for row in range(2):
        for a in range(size):
            for sample in range(width):
                parts[1, row, a] += squares[row, a, sample] / width
    return parts


@kernel
def _left_out(
    sampled: _Sampled,
    residuals: np.ndarray,
    rows: np.ndarray,
    trust: np.ndarray,
    axes: tuple[int, ...],
    values: np.ndarray,
    drift: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The shares of an edge's noise that the fit takes and leaves add up to 1, but only the smaller one is
    well estimated by samples. Their ratio, the drift, is whichever is the smaller.
    """
    ends, jacobians, seeds, samples = sampled
    size = len(axes)
    left, taken = np.empty((1, size, SAMPLES)), np.empty((1, size, SAMPLES))
    shares, directions = np.empty((2, size, size)), np.empty((1, size, size))
    for row in range(start, stop):
        edge = rows[row]
        _leave(ends, jacobians, seeds, samples, edge, left)
        write_noise(seeds[edge], taken, 0)
        for a in range(size):
            for sample in range(left.shape[2]):
                taken[0, a, sample] -= left[0, a, sample]
        sum_over_samples(shares, 0, left, 0, left, 0)
        sum_over_samples(shares, 1, taken, 0, taken, 0)
        diagonalise(shares, directions, axes)
        for a in range(size):
            along = 0.0
            for b in range(size):
                for k in range(size):
                    along += directions[0, a, b] * shares[1, b, k] * directions[0, a, k]
            ratio = max(along, 0.0) / max(shares[0, a, a], _UNCHECKED * SAMPLES)
            for b in range(size):
                shares[0, a, b] = ratio * directions[0, a, b]
            values[row, a, 0] = residuals[edge, a, 0]
        blocks.multiply_transposed(drift, row, directions, 0, shares, 0)
        blocks.add(values, row, drift, row, residuals, edge)
        scale = 1 / np.sqrt(trust[row])
        for a in range(size):
            values[row, a, 0] *= scale
            for b in range(size):
                drift[row, a, b] *= scale**2


@kernel
def _predicted_squares(
    ends: np.ndarray, jacobians: np.ndarray, samples: np.ndarray, squares: np.ndarray, start: int, stop: int
) -> None:
    errors = np.empty((1, samples.shape[1], SAMPLES))
    for edge in range(start, stop):
        blocks.multiply(errors, 0, jacobians, 2 * edge, samples, ends[edge, 0])
        blocks.add(errors, 0, jacobians, 2 * edge + 1, samples, ends[edge, 1])
        sum_over_samples(squares, edge, errors, 0, errors, 0)


@kernel
def _common_errors(
    sampled: _Sampled,
    residuals: np.ndarray,
    poses: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    inverses: np.ndarray,
    sums: np.ndarray,
    shares: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Each cluster's residuals, projected on one rigid motion of its later poses, and their scatter."""
    ends, jacobians, seeds, samples = sampled
    size = inverses.shape[1]
    left, total = np.empty((1, size, SAMPLES)), np.empty((1, size, SAMPLES))
    effect = np.empty((2, size, size))
    for cluster in range(start, stop):
        middle = rows[(starts[cluster] + starts[cluster + 1]) // 2]
        pivot = lie.load(poses, max(ends[middle, 0], ends[middle, 1]))
        total.fill(0.0)
        for row in range(starts[cluster], starts[cluster + 1]):
            edge = rows[row]
            later = int(ends[edge, 1] > ends[edge, 0])
            lie.adjoint(lie.between(lie.load(poses, ends[edge, later]), pivot), effect, int64(0))
            blocks.multiply(effect, 1, effect, 0, inverses, cluster)
            blocks.multiply(effect, 1, jacobians, 2 * edge + later, effect, 1)
            _leave(ends, jacobians, seeds, samples, edge, left)
            blocks.add_transposed(total, 0, effect, 1, left, 0)
            blocks.add_transposed(sums, cluster, effect, 1, residuals, edge)
        sum_over_samples(shares, cluster, total, 0, total, 0)
