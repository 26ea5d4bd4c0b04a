"""Measured edges: their errors at given poses, and the derivatives of those."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.sharing import by_rows


class Factors(NamedTuple):
    """An edge's error is the twist from its measurement to its poses, times `whitening`."""

    ends: np.ndarray
    measurements: np.ndarray
    whitening: np.ndarray
    """Upper triangular, so that its last rows speak of the rotation alone."""

    @property
    def axes(self) -> np.ndarray:
        return lie.axes_of(self.whitening.shape[1])

    def take(self, chosen: np.ndarray, factors: np.ndarray | None = None) -> 'Factors':
        """Their errors may be multiplied by one factor an edge, (m, 1), or one an edge and axis."""
        rows = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        whitening = self.whitening.take(rows, axis=0)
        if factors is not None:
            _scale(whitening, factors)
        return Factors(self.ends.take(rows, axis=0), self.measurements.take(rows, axis=0), whitening)

    def errors(self, poses: np.ndarray) -> np.ndarray:
        return self._evaluate(poses, 0)[0]

    def linearised(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their (m, 2, d, d) derivatives by a twist of either end in its own frame."""
        return self._evaluate(poses, len(self.ends))

    def _evaluate(self, poses: np.ndarray, derived: int) -> tuple[np.ndarray, np.ndarray]:
        size = self.whitening.shape[1]
        errors, jacobians = np.empty((len(self.ends), size)), np.empty((derived, 2, size, size))
        linearise, cost = (_linearise_planar, 40) if size == 3 else (_linearise, 150 if derived else 50)
        by_rows(linearise, len(errors), cost, self, poses, errors, jacobians)
        return errors, jacobians


@kernel
def _scale(whitening: np.ndarray, factors: np.ndarray) -> None:
    for edge in range(len(whitening)):
        for a in range(whitening.shape[1]):
            factor = factors[edge, min(a, factors.shape[1] - 1)]
            for b in range(0, whitening.shape[1], 3):
                for k in range(3):
                    whitening[edge, a, b + k] *= factor


@kernel
def _linearise_planar(
    edges: Factors, poses: np.ndarray, errors: np.ndarray, jacobians: np.ndarray, start: int, stop: int
) -> None:
    """The closed form, with positions and headings as complex numbers."""
    ends, measurements, whitening = edges
    for edge in range(uint64(start), uint64(stop)):
        first, second = uint64(ends[edge, 0]), uint64(ends[edge, 1])
        heading = place = 0j
        for k in range(3):
            axis = complex(poses[first, k, 0], poses[first, k, 1])
            heading += axis * poses[second, k, 0]
            place += axis * (poses[second, k, 3] - poses[first, k, 3])
        back = complex(measurements[edge, 0, 0], -measurements[edge, 1, 0])
        turn = back * heading
        if abs(turn.imag) < lie.SMALL_ANGLE * turn.real:
            angle = lie.small_arctangent(turn.imag / turn.real)
            bend = angle * (1 / 12 + angle**2 * (1 / 720))
        else:
            angle = np.arctan2(turn.imag, turn.real)
            bend = 1 / angle - 0.5 / np.tan(angle / 2)
        unwind = complex(1 - angle * bend, -angle / 2)
        shift = unwind * back * (place - complex(measurements[edge, 0, 3], measurements[edge, 1, 3]))
        for a in range(3):
            row, spin = complex(whitening[edge, a, 0], -whitening[edge, a, 1]), whitening[edge, a, 2]
            errors[edge, a] = (row * shift).real + spin * angle
            if len(jacobians):
                late, late_spin = row * unwind.conjugate(), (row * shift * complex(bend, -0.5)).real + spin
                early = -late * heading.conjugate()
                early_spin = -(early * place).imag - late_spin
                for end, along, about in ((0, early, early_spin), (1, late, late_spin)):
                    jacobians[edge, end, a, 0], jacobians[edge, end, a, 1] = along.real, -along.imag
                    jacobians[edge, end, a, 2] = about


@kernel
def _linearise(
    edges: Factors, poses: np.ndarray, errors: np.ndarray, jacobians: np.ndarray, start: int, stop: int
) -> None:
    ends, measurements, whitening = edges
    matrices = np.zeros((2, 6, 6))
    for edge in range(start, stop):
        relative = lie.between(lie.load(poses, ends[edge, 0]), lie.load(poses, ends[edge, 1]))
        shift, turn, ratio = lie.logarithm(lie.between(lie.load(measurements, edge), relative))
        twist = shift + turn
        for a in range(6):
            total = 0.0
            for b in range(6):
                total += whitening[edge, a, b] * twist[b]
            errors[edge, a] = total
        if len(jacobians):
            lie.logarithm_derivative(shift, turn, ratio, matrices, int64(0))
            lie.adjoint(lie.inverse(relative), matrices, int64(1))
            blocks.multiply(jacobians, 2 * edge + 1, whitening, edge, matrices, 0)
            blocks.multiply_negated(jacobians, 2 * edge, jacobians, 2 * edge + 1, matrices, 1)


@kernel
def pull(count: int, ends: np.ndarray, jacobians: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Jᵀ times (m, d, k) errors, as (count, d, k)."""
    total = np.zeros((count, errors.shape[1], errors.shape[2]))
    for edge in range(len(ends)):
        for end in range(2):
            blocks.add_transposed(total, ends[edge, end], jacobians, 2 * edge + end, errors, edge)
    return total


@kernel
def push(ends: np.ndarray, jacobians: np.ndarray, twists: np.ndarray) -> np.ndarray:
    """J times (count, d, k) twists, as (m, d, k)."""
    total = np.zeros((len(ends), twists.shape[1], twists.shape[2]))
    for edge in range(len(ends)):
        for end in range(2):
            blocks.add(total, edge, jacobians, 2 * edge + end, twists, ends[edge, end])
    return total


@kernel
def moved(poses: np.ndarray, twists: np.ndarray) -> tuple[np.ndarray, float]:
    """Each pose, moved by a twist in its own frame, and the largest angle that one turns by."""
    result, largest = np.empty(poses.shape), 0.0
    for pose in range(len(poses)):
        if twists.shape[1] == 3:
            shift, turn = (twists[pose, 0], twists[pose, 1], 0.0), (0.0, 0.0, twists[pose, 2])
        else:
            shift = twists[pose, 0], twists[pose, 1], twists[pose, 2]
            turn = twists[pose, 3], twists[pose, 4], twists[pose, 5]
        lie.store(result, pose, lie.compose(lie.load(poses, pose), lie.exponential(shift, turn)))
        largest = max(largest, lie.dot(turn, turn))
    return result, np.sqrt(largest)


@kernel
def dead_reckon(poses: np.ndarray, ends: np.ndarray, measurements: np.ndarray) -> None:
    """Places each edge's later pose. The edges are sorted by it, so the earlier one is always placed."""
    for edge in range(len(ends)):
        lie.store(poses, max(ends[edge, 0], ends[edge, 1]), lie.reckoned(poses, ends, measurements, edge))
