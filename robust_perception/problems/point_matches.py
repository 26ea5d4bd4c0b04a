"""What the models of matched 3D points share."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.compiled import kernel
from robust_perception.geometry.poses import covariance_at, cross_matrix, make_pose, transform
from robust_perception.problems.rows import RowProblem, spread

_CHANCE_SAMPLE = 500
_FEW_MATCHES = 30


class PointMatches(RowProblem):
    """Row i of `source` matches row i of `target`. The model is the pose from source to target."""

    columns = 'x1 y1 z1 x2 y2 z2'
    unit = 'm'
    gives_pose = True
    residual_dims = 3
    levelled: ClassVar[bool]
    degenerate_layout: ClassVar[str]

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.source = np.ascontiguousarray(rows[:, :3])
        self.target = np.ascontiguousarray(rows[:, 3:])
        self.scale = float(np.hypot(spread(self.source), spread(self.target)))

    @abstractmethod
    def _rotation(self, correlation: np.ndarray) -> np.ndarray:
        """The rotation that maximises trace(R @ correlation)."""

    @abstractmethod
    def leverage(self, inliers: np.ndarray) -> float:
        """The inliers' RMS distance from the axis about which they fix the rotation least."""

    def solve(self, weights: np.ndarray) -> np.ndarray:
        source_centre, target_centre, correlation = _moments(self.source, self.target, weights)
        rotation = self._rotation(correlation)
        return make_pose(rotation, target_centre - rotation @ source_centre)

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return _distances(self.source, self.target, model)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        return f'lie {self.degenerate_layout}' if self.leverage(inliers) <= bound else None

    def chance(self, model: np.ndarray, bound: float) -> float:
        """How often a source point falls within the bound of some other match's target point.

        On flat or clustered scenes this is far more often than the data's scale suggests.
        """
        sample = slice(None, None, max(1, self.size // _CHANCE_SAMPLE))
        moved = transform(model, self.source[sample])
        near = self._target_tree.query_ball_point(moved, bound, return_length=True).sum()
        own = np.count_nonzero(np.linalg.norm(moved - self.target[sample], axis=1) <= bound)
        return max(0, near - own) / (len(moved) * max(1, self.size - 1))

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sandwich estimate, which holds whether or not the weights are inverse variances.

        A model away from least squares, as a maximum consensus may be, also owes that distance.
        """
        used = weights > 0
        moved, weights = transform(model, self.source[used]), weights[used] / weights.max()
        errors = self.target[used] - moved
        centre = np.average(moved, axis=0, weights=weights)
        free = [0, 1, 2, 5] if self.levelled else list(range(6))
        jacobians = np.zeros((len(moved), 3, 6))
        jacobians[:, :, :3] = np.eye(3)
        jacobians[:, :, 3:] = -np.einsum('nk,kij->nij', moved - centre, [cross_matrix(e) for e in np.eye(3)])
        jacobians = jacobians[:, :, free]

        information = np.einsum('n,nki,nkj->ij', weights, jacobians, jacobians)
        gain = np.linalg.inv(information)
        # A match pulls the model towards itself, and so hides this share of its own error.
        hidden = weights * np.sum((jacobians @ gain) * jacobians, axis=(1, 2)) / 3
        shown = np.maximum(1 - hidden, 1e-3)
        # Errors in their own directions follow uneven noise, but a few of them span too little.
        pulls = np.einsum('n,nki,nk->ni', weights, jacobians, errors)
        variances = weights**2 * np.mean(errors**2, axis=1) / shown
        even = np.einsum('n,nki,nkj->ij', variances, jacobians, jacobians)
        trust = len(moved) / (len(moved) + _FEW_MATCHES)
        scatter = trust * np.einsum('n,ni,nj->ij', 1 / shown, pulls, pulls) + (1 - trust) * even
        scatter += np.outer(pulls.sum(axis=0), pulls.sum(axis=0))
        covariance = np.zeros((6, 6))
        covariance[np.ix_(free, free)] = gain @ scatter @ gain
        return covariance_at(covariance, model[:3, 3] - centre)

    @cached_property
    def _target_tree(self) -> cKDTree:
        return cKDTree(self.target)


@kernel
def _moments(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    source_centre, target_centre, correlation = np.zeros(3), np.zeros(3), np.zeros((3, 3))
    total = weights.sum()
    for i in range(len(weights)):
        if weights[i] > 0:
            for a in range(3):
                source_centre[a] += weights[i] / total * source[i, a]
                target_centre[a] += weights[i] / total * target[i, a]
    for i in range(len(weights)):
        if weights[i] > 0:
            for a in range(3):
                weighted = weights[i] / total * (source[i, a] - source_centre[a])
                for b in range(3):
                    correlation[a, b] += weighted * (target[i, b] - target_centre[b])
    return source_centre, target_centre, correlation


@kernel
def _distances(source: np.ndarray, target: np.ndarray, pose: np.ndarray) -> np.ndarray:
    distances = np.empty(len(source))
    for i in range(len(source)):
        squared = 0.0
        for a in range(3):
            turned = pose[a, 0] * source[i, 0] + pose[a, 1] * source[i, 1] + pose[a, 2] * source[i, 2]
            squared += (turned + pose[a, 3] - target[i, a]) ** 2
        distances[i] = np.sqrt(squared)
    return distances
