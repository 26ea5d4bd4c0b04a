"""A pose from matched 3D points, with six degrees of freedom or with four."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.compiled import inlined, kernel
from robust_perception.geometry.poses import (
    covariance_at,
    make_pose,
    motions,
    nearest_rotation,
    nearest_yaw,
    transform,
)
from robust_perception.problems.least_squares import sandwich
from robust_perception.problems.rows import RowProblem, apartness, spread, width

_CHANCE_SAMPLE = 500


class PointMatches(RowProblem):
    """Row i of `source` matches row i of `target`. The model is the pose from source to target."""

    columns = 'x1 y1 z1 x2 y2 z2'
    unit = 'm'
    gives_pose = True
    sensed_points = (0, 3)
    closed_form = True
    residual_dims = 3
    levelled: ClassVar[bool]
    keeps_lengths: ClassVar[bool] = True
    degenerate_layout: ClassVar[str]

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.source = np.ascontiguousarray(rows[:, :3])
        self.target = np.ascontiguousarray(rows[:, 3:])
        self.scale = float(np.hypot(spread(self.source), spread(self.target)))

    @abstractmethod
    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        """The model's 3x3 block from the correlation and the source's variance. All may be stacks."""

    def solve(self, weights: np.ndarray) -> np.ndarray:
        source_centre, target_centre, correlation, variance = _moments(self.source, self.target, weights)
        rotation = self._linear_part(correlation, variance)
        return make_pose(rotation, target_centre - rotation @ source_centre)

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return _distances(self.source, self.target, model)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        source, target = self.source[samples], self.target[samples]
        source_centre, target_centre = source.mean(axis=1), target.mean(axis=1)
        source, target = source - source_centre[:, None], target - target_centre[:, None]
        linear = self._linear_part(source.swapaxes(1, 2) @ target, np.sum(source**2, axis=(1, 2)))
        return make_pose(linear, target_centre - np.einsum('mij,mj->mi', linear, source_centre))

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(self.source, self.target, models)

    def layout(self, inliers: np.ndarray) -> np.ndarray:
        """The coordinates whose spread fixes the rotation."""
        return self.source[inliers]

    def leverage(self, inliers: np.ndarray) -> float:
        """The inliers' RMS distance from the axis about which they fix the rotation least."""
        return width(self.layout(inliers), 2)

    def by_chance(self, inliers: np.ndarray, chance: float) -> int:
        """Wrong matches agree where the points crowd, which is not where they have influence."""
        return super().by_chance(inliers, min(chance, 1 / self.size))

    def influence(self, model: np.ndarray, inliers: np.ndarray, bound: float) -> np.ndarray:
        return apartness(self.layout(inliers) * np.linalg.norm(model[:3, 0]), bound)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        return f'lie {self.degenerate_layout}' if self.leverage(inliers) <= bound else None

    def chance(self, model: np.ndarray, bound: float) -> float:
        """How often a source point falls within the bound of some other match's target point.

        On flat or clustered scenes this is far more often than the data's scale suggests.
        """
        sample = slice(None, None, max(1, self.size // _CHANCE_SAMPLE))
        moved = transform(model, self.source[sample])
        near = self._target_tree.query_ball_point(moved, bound, return_length=True)
        # Two standard errors of the sampling, which among very many rows would pass for a consensus.
        doubt = 2 * near.std() * np.sqrt(len(moved) * (1 - len(moved) / self.size))
        own = np.count_nonzero(np.linalg.norm(moved - self.target[sample], axis=1) <= bound)
        return max(0, near.sum() + doubt - own) / (len(moved) * max(1, self.size - 1))

    @property
    def _free(self) -> list[int]:
        """Among translation, rotation and scale."""
        return [0, 1, 2, 5] if self.levelled else list(range(self.parameter_count))

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step turns and scales about the middle of the moved points."""
        moved = transform(model, rows[:, :3])
        levers = moved - moved.mean(axis=0)
        return moved - rows[:, 3:], np.dstack([motions(levers), levers])[:, :, self._free]

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows, covariance = self.rows[weights > 0], np.zeros((7, 7))
        errors, jacobians = self.linearised(model, rows)
        covariance[np.ix_(self._free, self._free)] = sandwich(jacobians, errors, weights[weights > 0])
        lever = -model[:3, :3] @ rows[:, :3].mean(axis=0)
        carried = np.eye(6, 7)
        carried[:3, 6] = lever
        return covariance_at(carried @ covariance @ carried.T, lever)

    @cached_property
    def _target_tree(self) -> cKDTree:
        return cKDTree(self.target)


class Rigid(PointMatches):
    parameter_count = 6
    levelled = False
    degenerate_layout = 'on one line or at one point'
    sample_size = 3

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        return nearest_rotation(correlation.swapaxes(-1, -2))


class Levelled(PointMatches):
    """A yaw and a translation, for points whose z axes both point up."""

    parameter_count = 4
    levelled = True
    degenerate_layout = 'on one vertical line or at one point'

    def _linear_part(self, correlation: np.ndarray, variance: Any) -> np.ndarray:
        return nearest_yaw(correlation.swapaxes(-1, -2))

    def layout(self, inliers: np.ndarray) -> np.ndarray:
        return self.source[inliers, :2]


@kernel
def _moments(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    source_centre, target_centre, correlation = np.zeros(3), np.zeros(3), np.zeros((3, 3))
    total, variance = weights.sum(), 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            for a in range(3):
                source_centre[a] += weights[i] / total * source[i, a]
                target_centre[a] += weights[i] / total * target[i, a]
    for i in range(len(weights)):
        if weights[i] > 0:
            for a in range(3):
                weighted = weights[i] / total * (source[i, a] - source_centre[a])
                variance += weighted * (source[i, a] - source_centre[a])
                for b in range(3):
                    correlation[a, b] += weighted * (target[i, b] - target_centre[b])
    return source_centre, target_centre, correlation, variance


@inlined
def _squared_distance(source: np.ndarray, target: np.ndarray, i: int, pose: np.ndarray) -> float:
    squared = 0.0
    for a in range(3):
        turned = pose[a, 0] * source[i, 0] + pose[a, 1] * source[i, 1] + pose[a, 2] * source[i, 2]
        squared += (turned + pose[a, 3] - target[i, a]) ** 2
    return squared


@kernel
def _distances(source: np.ndarray, target: np.ndarray, pose: np.ndarray) -> np.ndarray:
    distances = np.empty(len(source))
    for i in range(len(source)):
        distances[i] = np.sqrt(_squared_distance(source, target, i, pose))
    return distances


@kernel
def _residual_table(source: np.ndarray, target: np.ndarray, poses: np.ndarray) -> np.ndarray:
    table = np.empty((len(poses), len(source)), np.float32)
    for m in range(len(poses)):
        pose = poses[m]
        for i in range(len(source)):
            table[m, i] = _squared_distance(source, target, i, pose)
    return table
