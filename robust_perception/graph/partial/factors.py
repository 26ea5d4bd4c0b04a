"""The errors of priors and observations, and their derivatives, in the form of `graph.factors.Factors`.

The world, each landmark and the receiver's wander at each fix are poses of the graph too, of which only the
position counts. So every factor has two ends, and the one Cholesky factorisation serves.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robust_perception.graph.factors import Factors
from robust_perception.graph.partial.measurements import Rows, apply

WORLD = 0
"""The node that never moves."""


@dataclass(frozen=True, eq=False)
class Term(ABC):
    ends: np.ndarray

    def errors(self, poses: np.ndarray) -> np.ndarray:
        errors = np.zeros((len(self.ends), 6))
        errors[:, :3] = self._errors(poses)
        return errors

    def linearised(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobians = np.zeros((len(self.ends), 2, 6, 6))
        self._derive(poses, jacobians)
        return self.errors(poses), jacobians

    @abstractmethod
    def _errors(self, poses: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None: ...


@dataclass(frozen=True, eq=False)
class Positions(Term):
    """From a wander, in units of `wander`, to a pose."""

    measured: Rows
    wander: np.ndarray

    def misses(self, poses: np.ndarray) -> np.ndarray:
        """In metres, with the wander left in."""
        own = poses[self.ends[:, 1]]
        return own[:, :3, 3] + apply(own[:, :3, :3], self.measured.levers) - self.measured.values

    def _errors(self, poses: np.ndarray) -> np.ndarray:
        return apply(
            self.measured.whitening, self.misses(poses) + self.wander * poses[self.ends[:, 0], :3, 3]
        )

    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None:
        whitening = self.measured.whitening
        jacobians[:, 0, :3, :3] = whitening * self.wander[:, None]
        jacobians[:, 1, :3, :3] = turned = whitening @ poses[self.ends[:, 1], :3, :3]
        jacobians[:, 1, :3, 3:] = np.cross(self.measured.levers[:, None], turned)


@dataclass(frozen=True, eq=False)
class Directions(Term):
    """From the world to a pose."""

    measured: Rows

    def _errors(self, poses: np.ndarray) -> np.ndarray:
        found = apply(poses[self.ends[:, 1], :3, :3], self.measured.levers)
        errors = apply(self.measured.whitening, found)
        # Across the direction, one that is upside down would have no error.
        errors[:, 0] = self._along * (np.sum(found * self.measured.values, axis=1) - 1)
        return errors

    @property
    def _along(self) -> np.ndarray:
        return np.linalg.norm(self.measured.whitening[:, 1], axis=1)

    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None:
        whitening = self.measured.whitening.copy()
        whitening[:, 0] = self._along[:, None] * self.measured.values
        jacobians[:, 1, :3, 3:] = np.cross(
            self.measured.levers[:, None], whitening @ poses[self.ends[:, 1], :3, :3]
        )


@dataclass(frozen=True, eq=False)
class Observations(Term):
    """From a pose to a landmark."""

    measured: Rows

    def _seen(self, poses: np.ndarray) -> np.ndarray:
        own = poses[self.ends[:, 0]]
        return np.einsum('kab,ka->kb', own[:, :3, :3], poses[self.ends[:, 1], :3, 3] - own[:, :3, 3])

    def _errors(self, poses: np.ndarray) -> np.ndarray:
        return apply(self.measured.whitening, self._seen(poses) - self.measured.values)

    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None:
        whitening = self.measured.whitening
        jacobians[:, 0, :3, :3] = -whitening
        jacobians[:, 0, :3, 3:] = np.cross(whitening, self._seen(poses)[:, None])
        jacobians[:, 1, :3, :3] = whitening @ poses[self.ends[:, 0], :3, :3].transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class Wander(Term):
    """From the one before: a Gauss-Markov process of unit variance, which keeps the share `memory`."""

    memory: np.ndarray

    def _errors(self, poses: np.ndarray) -> np.ndarray:
        before, now = poses[:, :3, 3][self.ends.T]
        return (now - self.memory * before) / np.sqrt(1 - self.memory**2)

    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None:
        root, axes = 1 / np.sqrt(1 - self.memory**2), np.arange(3)
        jacobians[:, 0, axes, axes], jacobians[:, 1, axes, axes] = -self.memory * root, root
        jacobians[:, 1, 3:, 3:] = np.eye(3)


@dataclass(frozen=True, eq=False)
class Damping(Term):
    """It has no error, and only keeps a landmark from moving where nothing measures it."""

    strength: float

    def _errors(self, poses: np.ndarray) -> np.ndarray:
        return np.zeros((len(self.ends), 3))

    def _derive(self, poses: np.ndarray, jacobians: np.ndarray) -> None:
        jacobians[:, 1] = np.diag(np.repeat([self.strength, 1.0], 3))


class Stack:
    """Terms and edges as one set of factors on these axes. Each row of each is multiplied by `scales`."""

    def __init__(self, terms: Sequence[Term | Factors], axes: np.ndarray) -> None:
        self.terms, self.axes, self.ends = terms, axes, np.concatenate([each.ends for each in terms])
        self.scales = np.ones((len(self.ends), len(axes)))
        self._starts = np.cumsum([0, *(len(each.ends) for each in terms)])
        self.whitening = next(each.whitening for each in terms if isinstance(each, Factors))
        """`LeastSquares` takes the size of rounding errors from it."""

    def span(self, term: Term | Factors) -> slice:
        index = next(index for index, each in enumerate(self.terms) if each is term)
        return slice(*self._starts[index : index + 2])

    def errors_of(self, term: Term | Factors, poses: np.ndarray) -> np.ndarray:
        """Before they are scaled."""
        errors = term.errors(poses)
        return errors if errors.shape[1] == len(self.axes) else errors[:, self.axes]

    def errors(self, poses: np.ndarray) -> np.ndarray:
        return np.concatenate([self.errors_of(each, poses) for each in self.terms]) * self.scales

    def linearised(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        axes, size = self.axes, len(self.axes)
        errors, jacobians = np.empty(self.scales.shape), np.empty((len(self.ends), 2, size, size))
        for term, start, end in zip(self.terms, self._starts, self._starts[1:], strict=False):
            own, derived = term.linearised(poses)
            if own.shape[1] != size:
                own, derived = own[:, axes], derived[:, :, axes[:, None], axes]
            errors[start:end], jacobians[start:end] = own, derived
        jacobians[self.ends[:, 0] == WORLD, 0] = 0.0
        jacobians *= self.scales[:, None, :, None]
        return errors * self.scales, jacobians
