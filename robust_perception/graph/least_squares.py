"""Least squares on a fixed set of edges."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from robust_perception.geometry.poses import nearest_rotation, nearest_yaw
from robust_perception.graph.cholesky import Factor, Pattern
from robust_perception.graph.edges import Edges, moved, pull, push

_UPHILL_STEPS = 3
_HALVINGS = 12
_CG_STEPS = 20


def connected_parts(count: int, ends: np.ndarray) -> np.ndarray:
    """For each pose, the first pose that it is connected with."""
    links = coo_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


class LeastSquares:
    """Gauss-Newton, with the first pose of each connected part held where it is."""

    def __init__(
        self, count: int, ends: np.ndarray, factored: np.ndarray | None = None, like: Pattern | None = None
    ) -> None:
        """If only the pairs in `factored` are to fill the matrix, conjugate gradients add the others."""
        self.parts = connected_parts(count, ends)
        self.anchors = np.flatnonzero(self.parts == np.arange(count))
        self.pattern = Pattern(count, ends if factored is None else factored, like)
        self._complete = factored is None or len(factored) == len(ends)

    def factor(self, ends: np.ndarray, jacobians: np.ndarray) -> Factor:
        return Factor(self.pattern, ends, jacobians, self.anchors)

    def _solve(self, ends: np.ndarray, jacobians: np.ndarray, right: np.ndarray) -> np.ndarray:
        factor = self.factor(ends, jacobians)
        if self._complete:
            return factor.solve(right)
        count, shape = len(right), (right.size, right.size)

        def product(vector: np.ndarray) -> np.ndarray:
            twists = vector.reshape(right.shape)
            total = pull(count, ends, jacobians, push(ends, jacobians, twists))
            total[self.anchors] += factor.springs[:, :, None] * twists[self.anchors]
            return total.ravel()

        guide = LinearOperator(shape, lambda vector: factor.solve(vector.reshape(right.shape)), dtype=float)
        matrix = LinearOperator(shape, product, dtype=float)
        return cg(matrix, right.ravel(), atol=0.0, maxiter=_CG_STEPS, M=guide)[0].reshape(right.shape)

    def minimise(
        self, edges: Edges, poses: np.ndarray, tolerance: float, most_steps: int = 50
    ) -> tuple[np.ndarray, float]:
        """The poses and their cost, once a step promises less than `tolerance` of the cost.

        A full step that bends a long chain often raises the cost, and the next repairs it. So steps are
        cut back only after a few that did not help.
        """
        best, least = poses, cost_of(edges, poses)
        uphill, first_step = 0, np.zeros(0)
        for _ in range(most_steps):
            errors, jacobians = edges.linearised(poses)
            gradient = pull(len(poses), edges.ends, jacobians, errors[:, :, None])
            step = -self._solve(edges.ends, jacobians, gradient)[:, :, 0]
            promise = -np.sum(step * gradient[:, :, 0])
            first_step = first_step if uphill else step
            poses = moved(poses, step, edges.axes)
            cost = cost_of(edges, poses)
            if not uphill and not promise > tolerance * least + _rounding(edges):
                return (poses, cost) if cost < least else (best, least)
            uphill = 0 if cost < least else uphill + 1
            if uphill > _UPHILL_STEPS:
                poses, cost = _cut_back(edges, best, least, first_step)
                if not cost < least:
                    break
                uphill = 0
            if cost < least:
                best, least = poses, cost
        return best, least

    def relaxed(self, edges: Edges, poses: np.ndarray) -> np.ndarray:
        """Poses that need no first guess: the chordal relaxation, and then the positions, both linear.

        After Carlone et al., Initialization Techniques for 3D SLAM, 2015. `poses` gives the anchors.
        """
        half = 2 if len(edges.axes) == 3 else 3
        turns, identity = edges.measurements[:, :3, :3], np.eye(3)
        weights = _weakest(edges.whitening[:, half:, half:])
        jacobians = np.stack([-weights * turns.transpose(0, 2, 1), weights * identity], axis=1)
        right = np.zeros((len(poses), 3, 3))
        right[self.anchors] = identity
        # Pulling at an anchor gives the solution times the anchor's own displacement.
        transposed = self._solve(edges.ends, jacobians, right)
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
        result[:, :3, 3] += self._solve(edges.ends, jacobians, right)[:, :, 0]
        return result


def cost_of(edges: Edges, poses: np.ndarray) -> float:
    return float(np.sum(edges.errors(poses) ** 2))


def _rounding(edges: Edges) -> float:
    """The cost of errors of a nanometre, below which a graph without noise has nothing to gain."""
    return 1e-18 * float(np.sum(edges.whitening[:, 0, 0] ** 2))


def _cut_back(edges: Edges, poses: np.ndarray, cost: float, step: np.ndarray) -> tuple[np.ndarray, float]:
    for halvings in range(1, _HALVINGS):
        trial = moved(poses, step / 2**halvings, edges.axes)
        if (trial_cost := cost_of(edges, trial)) < cost:
            return trial, trial_cost
    return poses, cost


def _weakest(triangles: np.ndarray) -> np.ndarray:
    return np.diagonal(triangles, axis1=1, axis2=2).min(axis=1)[:, None, None]
