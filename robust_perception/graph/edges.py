"""Measured edges: their errors at given poses, and the derivatives of those."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph import lie


class Edges(NamedTuple):
    """An edge's error is the twist from its measurement to its poses, times `whitening`."""

    ends: np.ndarray
    measurements: np.ndarray
    whitening: np.ndarray
    """Upper triangular, so that its last rows speak of the rotation alone."""

    @property
    def axes(self) -> np.ndarray:
        return lie.PLANAR if self.whitening.shape[1] == 3 else lie.SPATIAL

    def take(self, chosen: np.ndarray) -> 'Edges':
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Edges(*(each.take(rows, axis=0) for each in self))

    def scaled(self, factors: np.ndarray) -> 'Edges':
        """With errors multiplied by one factor an edge, (m, 1), or one an edge and axis."""
        return self._replace(whitening=self.whitening * factors[:, :, None])

    def errors(self, poses: np.ndarray) -> np.ndarray:
        return self._evaluate(poses, 0)[0]

    def linearised(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their (m, 2, d, d) derivatives by a twist of either end in its own frame."""
        return self._evaluate(poses, len(self.ends))

    def _evaluate(self, poses: np.ndarray, derived: int) -> tuple[np.ndarray, np.ndarray]:
        return (_linearise_planar if self.whitening.shape[1] == 3 else _linearise)(poses, *self, derived)


@kernel
def _linearise_planar(
    poses: np.ndarray, ends: np.ndarray, measurements: np.ndarray, whitening: np.ndarray, derived: int
) -> tuple[np.ndarray, np.ndarray]:
    """The closed form, with positions and headings as complex numbers."""
    errors, jacobians = np.empty((len(ends), 3)), np.empty((derived, 2, 3, 3))
    for edge in range(len(ends)):
        first, second = ends[edge, 0], ends[edge, 1]
        heading = place = 0j
        for k in range(3):
            axis = complex(poses[first, k, 0], poses[first, k, 1])
            heading += axis * poses[second, k, 0]
            place += axis * (poses[second, k, 3] - poses[first, k, 3])
        back = complex(measurements[edge, 0, 0], -measurements[edge, 1, 0])
        turn = back * heading
        angle = np.arctan2(turn.imag, turn.real)
        if abs(angle) < lie.SMALL_ANGLE:
            bend = angle / 12 + angle**3 / 720
        else:
            bend = 1 / angle - 0.5 / np.tan(angle / 2)
        unwind = complex(1 - angle * bend, -angle / 2)
        shift = unwind * back * (place - complex(measurements[edge, 0, 3], measurements[edge, 1, 3]))
        for a in range(3):
            row, spin = complex(whitening[edge, a, 0], -whitening[edge, a, 1]), whitening[edge, a, 2]
            errors[edge, a] = (row * shift).real + spin * angle
            if derived:
                late, late_spin = row * unwind.conjugate(), (row * shift * complex(bend, -0.5)).real + spin
                early = -late * heading.conjugate()
                early_spin = -(early * place).imag - late_spin
                for end, along, about in ((0, early, early_spin), (1, late, late_spin)):
                    jacobians[edge, end, a, 0], jacobians[edge, end, a, 1] = along.real, -along.imag
                    jacobians[edge, end, a, 2] = about
    return errors, jacobians


@kernel
def _linearise(
    poses: np.ndarray, ends: np.ndarray, measurements: np.ndarray, whitening: np.ndarray, derived: int
) -> tuple[np.ndarray, np.ndarray]:
    size, axes = 6, lie.SPATIAL
    errors, jacobians = np.zeros((len(ends), size)), np.empty((derived, 2, size, size))
    relative, offset, twist = np.zeros((4, 4)), np.zeros((4, 4)), np.zeros(6)
    scratch, matrix = np.zeros((2, size, size)), np.zeros((size, size))
    for edge in range(len(ends)):
        first, second = poses[ends[edge, 0]], poses[ends[edge, 1]]
        lie.between(first, second, relative)
        lie.between(measurements[edge], relative, offset)
        angle = lie.logarithm(offset, twist)
        for a in range(size):
            for b in range(a, size):
                errors[edge, a] += whitening[edge, a, b] * twist[b]
        if derived:
            lie.logarithm_derivative(twist, angle, scratch, matrix)
            lie.multiply(whitening[edge], matrix, jacobians[edge, 1])
            lie.between(second, first, relative)
            lie.adjoint(relative, axes, matrix)
            for a in range(size):
                for b in range(size):
                    matrix[a, b] = -matrix[a, b]
            lie.multiply(jacobians[edge, 1], matrix, jacobians[edge, 0])
    return errors, jacobians


@kernel
def pull(count: int, ends: np.ndarray, jacobians: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Jᵀ times (m, d, k) errors, as (count, d, k)."""
    size, width = errors.shape[1:]
    total = np.zeros((count, size, width))
    for edge in range(len(ends)):
        for end in range(2):
            pose = np.uint64(ends[edge, end])
            for a in range(size):
                for b in range(size):
                    factor = jacobians[edge, end, b, a]
                    for k in range(width):
                        total[pose, a, k] += factor * errors[edge, b, k]
    return total


@kernel
def push(ends: np.ndarray, jacobians: np.ndarray, twists: np.ndarray) -> np.ndarray:
    """J times (count, d, k) twists, as (m, d, k)."""
    size, width = twists.shape[1:]
    total = np.zeros((len(ends), size, width))
    for edge in range(len(ends)):
        for end in range(2):
            pose = np.uint64(ends[edge, end])
            for a in range(size):
                for b in range(size):
                    factor = jacobians[edge, end, a, b]
                    for k in range(width):
                        total[edge, a, k] += factor * twists[pose, b, k]
    return total


@kernel
def moved(poses: np.ndarray, twists: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Each pose, moved by a twist in its own frame."""
    result, twist, step = np.empty(poses.shape), np.zeros(6), np.eye(4)
    for pose in range(len(poses)):
        for a in range(len(axes)):
            twist[axes[a]] = twists[pose, a]
        lie.exponential(twist, step)
        lie.multiply(poses[pose], step, result[pose])
    return result
