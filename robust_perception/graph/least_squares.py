"""Least squares on a fixed set of edges."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from robust_perception.geometry.poses import nearest_rotation, nearest_yaw
from robust_perception.graph.capacity import pattern_that_fits
from robust_perception.graph.factors import Factors, moved, pull, push
from robust_perception.graph.linear.cholesky import Factor
from robust_perception.graph.parts import connected_parts

_UPHILL_STEPS = 3
_HALVINGS = 12
_CG_STEPS = 20
# After a step that turns no pose by this many radians, the linearisation before it still serves.
STRAIGHT = 0.05


class Linearised(NamedTuple):
    jacobians: np.ndarray
    factor: Factor
    poses: np.ndarray

    def fit(self, ends: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The twists that best explain these errors, and what they leave, each as one column."""
        errors = errors.reshape(*errors.shape, 1)
        twists = self.factor.solve_in_place(pull(len(self.poses), ends, self.jacobians, errors))
        return twists, errors - push(ends, self.jacobians, twists)


class Minimum(NamedTuple):
    poses: np.ndarray
    errors: np.ndarray
    near: Linearised | None = None
    """At poses so near to these that it may stand for them."""

    @classmethod
    def at(cls, edges: Factors, poses: np.ndarray) -> 'Minimum':
        return cls(poses, edges.errors(poses))

    @property
    def cost(self) -> float:
        return _dot(self.errors, self.errors)


class LeastSquares:
    """Gauss-Newton, with the first pose of each connected part held where it is."""

    def __init__(self, count: int, edges: Factors, factored: np.ndarray | None = None) -> None:
        """If only the pairs in `factored` are to fill the matrix, conjugate gradients add the others."""
        self.parts = connected_parts(count, edges.ends)
        self.anchors = np.flatnonzero(self.parts == np.arange(count))
        self.pattern = pattern_that_fits(count, edges.ends if factored is None else factored, len(edges.axes))
        self._complete = factored is None or len(factored) == len(edges.ends)

    def _factored(
        self, ends: np.ndarray, jacobians: np.ndarray, poses: np.ndarray, spare: Factor | None = None
    ) -> Linearised:
        return Linearised(jacobians, Factor(self.pattern, ends, jacobians, self.anchors, spare), poses)

    def linearised(self, edges: Factors, poses: np.ndarray) -> Linearised:
        return self.errors_and_system(edges, poses)[1]

    def errors_and_system(self, edges: Factors, poses: np.ndarray) -> tuple[np.ndarray, Linearised]:
        errors, jacobians = edges.linearised(poses)
        return errors, self._factored(edges.ends, jacobians, poses)

    def _solve(self, ends: np.ndarray, system: Linearised, right: np.ndarray) -> np.ndarray:
        jacobians, factor, _ = system
        if self._complete:
            return factor.solve_in_place(right.copy())
        count, shape = len(right), (right.size, right.size)

        def product(vector: np.ndarray) -> np.ndarray:
            twists = vector.reshape(right.shape)
            total = pull(count, ends, jacobians, push(ends, jacobians, twists))
            total[self.anchors] += factor.springs[:, :, None] * twists[self.anchors]
            return total.ravel()

        guide = LinearOperator(
            shape, lambda vector: factor.solve_in_place(vector.reshape(right.shape).copy()), dtype=float
        )
        matrix = LinearOperator(shape, product, dtype=float)
        return cg(matrix, right.ravel(), atol=0.0, maxiter=_CG_STEPS, M=guide)[0].reshape(right.shape)

    def minimise(
        self, edges: Factors, poses: np.ndarray, tolerance: float, most_steps: int = 50, margin: float = 0.0
    ) -> Minimum:
        """It ends once a step promises less than `tolerance` of the cost, or is straight and gives what it
        promised to within `margin` of the cost.

        A full step that bends a long chain often raises the cost, and the next repairs it. So steps are
        cut back only after a few that did not help.
        """
        best, spare, rounding, uphill = None, None, _rounding(edges), 0
        for _ in range(most_steps):
            errors, jacobians = edges.linearised(poses)
            before, system = Minimum(poses, errors), self._factored(edges.ends, jacobians, poses, spare)
            gradient = pull(len(poses), edges.ends, jacobians, errors.reshape(*errors.shape, 1))
            step = -self._solve(edges.ends, system, gradient)[:, :, 0]
            promise = -_dot(step, gradient)
            if best is None or not uphill:
                best, least, first_step = before, before.cost, step
            poses, turn = moved(poses, step)
            after = Minimum(poses, edges.errors(poses), system if turn < STRAIGHT else None)
            cost = after.cost
            if not uphill and not promise > tolerance * least + rounding:
                return after if cost < least else before._replace(near=system)
            if after.near and cost < least and abs(cost + promise - before.cost) < margin * cost:
                return after
            spare = system.factor
            del system, jacobians  # Or two would be held at once.
            after, uphill = after._replace(near=None), 0 if cost < least else uphill + 1
            if uphill > _UPHILL_STEPS:
                if (shorter := _cut_back(edges, best, first_step)) is None:
                    break
                after, poses, uphill = shorter, shorter.poses, 0
            if not uphill:
                best = after
        return best or Minimum.at(edges, poses)

    def relaxed(self, edges: Factors, poses: np.ndarray) -> np.ndarray:
        """Poses that need no first guess: the chordal relaxation, and then the positions, both linear.

        After Carlone et al., Initialization Techniques for 3D SLAM, 2015. `poses` gives the anchors.
        """
        half = 2 if len(edges.axes) == 3 else 3
        turns, identity = edges.measurements[:, :3, :3], np.eye(3)
        weights = _weakest(edges.whitening[:, half:, half:])
        jacobians = np.ascontiguousarray(
            np.stack([-weights * turns.transpose(0, 2, 1), weights * identity], axis=1)
        )
        right = np.zeros((len(poses), 3, 3))
        right[self.anchors] = identity
        # Pulling at an anchor gives the solution times the anchor's own displacement.
        transposed = self._solve(edges.ends, self._factored(edges.ends, jacobians, poses), right)
        transposed = (
            transposed @ np.linalg.inv(transposed[self.anchors])[np.searchsorted(self.anchors, self.parts)]
        )
        rotations = (nearest_yaw if half == 2 else nearest_rotation)(transposed.transpose(0, 2, 1))
        result = poses[self.parts]
        result[:, :3, :3] = result[:, :3, :3] @ rotations

        first = result[edges.ends[:, 0], :3, :3]
        shifts = first @ edges.measurements[:, :3, 3:]
        weights = _weakest(edges.whitening[:, :half, :half]) * identity
        jacobians = np.stack([-weights, weights], axis=1)
        right = pull(len(poses), edges.ends, jacobians, weights @ shifts)
        result[:, :3, 3] += self._solve(edges.ends, self._factored(edges.ends, jacobians, poses), right)[
            :, :, 0
        ]
        return result


def cost_of(edges: Factors, poses: np.ndarray) -> float:
    return Minimum.at(edges, poses).cost


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Not by BLAS, whose threads would spin."""
    return float(np.einsum('i,i', first.ravel(), second.ravel()))


def _rounding(edges: Factors) -> float:
    """The cost of errors of a nanometre, below which a graph without noise has nothing to gain."""
    return 1e-18 * float(np.sum(edges.whitening[:, 0, 0] ** 2))


def _cut_back(edges: Factors, start: Minimum, step: np.ndarray) -> Minimum | None:
    trials = (Minimum.at(edges, moved(start.poses, step / 2**each)[0]) for each in range(1, _HALVINGS))
    return next((trial for trial in trials if trial.cost < start.cost), None)


def _weakest(triangles: np.ndarray) -> np.ndarray:
    return np.diagonal(triangles, axis1=1, axis2=2).min(axis=1)[:, None, None]
