"""A pose from points matched to the vertices, edges and faces of a mesh."""

from functools import cached_property
from typing import Any

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.compiled import kernel
from robust_perception.errors import InputError
from robust_perception.geometry.poses import covariance_at, motions, transform
from robust_perception.problems.chance_inliers import chance_inlier_count, near_miss_chance
from robust_perception.problems.least_squares import sandwich
from robust_perception.problems.mesh_layout import loose_layout
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.primitives import (
    KINDS,
    LINE,
    PLANE,
    POINT,
    local_poses,
    projectors,
    reduced_form,
    squared_distances,
)
from robust_perception.problems.relaxation import least_on_rotations
from robust_perception.problems.rotation_form import FEW_STARTS, STARTS
from robust_perception.problems.rows import spread

# Six constraints have up to eight exact solutions. One more tells them apart.
_SAMPLE_CONSTRAINTS = 7


class Mesh(Mismatching):
    """The model is the pose from the points to the mesh, and a residual is a distance from a primitive."""

    columns = 'x1 y1 z1 x2 y2 z2 dx dy dz kind'
    unit = 'm'
    gives_pose = True
    sensed_points = (0,)
    parameter_count = 6
    split = 3

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.residual_dims = int(3 - self.rows[:, 9].max(initial=0))

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """From the source alone: the point that stands for a line or a plane may lie anywhere on it."""
        return spread(self.rows[:, :3]) * float(np.sqrt(2 * self.mean_dims / 3))

    @classmethod
    def checked(cls, table: np.ndarray) -> np.ndarray:
        table, kinds = table.copy(), table[:, 9]
        unknown = np.isfinite(kinds) & ~np.isin(kinds, (POINT, LINE, PLANE))
        if unknown.any():
            row = np.argmax(unknown)
            raise InputError(
                f'kind must be 0 (point), 1 (line) or 2 (plane), but row {row} has {kinds[row]:g}'
            )
        table[kinds == POINT, 6:9] = 0.0
        directed = np.flatnonzero(finite_rows(table) & (kinds != POINT))
        largest = np.abs(table[directed, 6:9]).max(axis=1, keepdims=True)
        if not largest.all():
            row = directed[np.argmin(largest)]
            raise InputError(
                f'row {row} is a {list(KINDS)[int(kinds[row])]}, but its direction dx dy dz is zero'
            )
        directions = table[directed, 6:9] / largest
        table[directed, 6:9] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return table

    def solve(self, weights: np.ndarray) -> np.ndarray:
        return local_poses(self.rows, np.ascontiguousarray(weights, float), STARTS)[0][0]

    def refine(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        start = model[:3, :3].flatten()[None]
        return local_poses(self.rows, np.ascontiguousarray(weights, float), start)[0][0]

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.sqrt(squared_distances(self.by_column, np.array([model], float))[0])

    @cached_property
    def kinds(self) -> list[tuple[Any, Any]]:
        masks = [mask for kind in (POINT, LINE, PLANE) if (mask := self.rows[:, 9] == kind).any()]
        kinds = [(mask, Mesh(self.rows[mask])) for mask in masks if len(masks) > 1]
        for _, part in kinds:
            part.scale = self.scale * float(np.sqrt(part.residual_dims / np.mean(3 - self.rows[:, 9])))
        return kinds

    @property
    def mean_dims(self) -> float:
        return float(3 - self.rows[:, 9].sum() / max(1, self.size))

    @property
    def sample_size(self) -> int:
        """Enough rows of the average kind."""
        rows = np.ceil(self.parameter_count / self.mean_dims + 0.2)
        return int(np.clip(rows, 3, max(3, super().sample_size)))

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        """From only as many of a sample's rows as fix a pose, the most telling first."""
        rows = self.rows[samples]
        rows = rows[np.sum(3 - rows[:, :, 9], axis=1) >= self.parameter_count]
        rows = np.take_along_axis(rows, np.argsort(rows[:, :, 9:], axis=1, kind='stable'), axis=1)
        dims = 3 - rows[:, :, 9]
        needed = np.cumsum(dims, axis=1) - dims < _SAMPLE_CONSTRAINTS
        return _best_poses(np.ascontiguousarray(rows), needed.astype(float), FEW_STARTS, 1e-9 * self.scale**2)

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        poses = np.ascontiguousarray(models).reshape(-1, 4, 4)
        return squared_distances(self.by_column, poses).astype(np.float32)

    def positions(self) -> np.ndarray:
        return np.hstack([self.rows[:, :6], self.scale * self.rows[:, 6:9]])

    def chance(self, model: np.ndarray, bound: float) -> float:
        """Points matched to their nearest primitive all lie near one, wrong or not. Near misses show that."""
        missed = near_miss_chance(self.residuals(model), bound, self.residual_dims)
        return max(super().chance(model, bound), missed)

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        chance = 0.0 if inliers.all() else self.chance(self.solve(inliers), bound)
        return loose_layout(self.rows[inliers], bound, chance_inlier_count(inliers, chance))

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step turns about the middle of the moved points."""
        moved, holds = transform(model, rows[:, :3]), projectors(rows)
        errors = np.einsum('nij,nj->ni', holds, moved - rows[:, 3:6])
        return errors, holds @ motions(moved - moved.mean(axis=0))

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows, weights = self.rows[weights > 0], weights[weights > 0]
        errors, jacobians = self.linearised(model, rows)
        covariance = sandwich(jacobians, errors, weights, 3 - rows[:, 9])
        return covariance_at(covariance, -model[:3, :3] @ rows[:, :3].mean(axis=0))

    def lower_bound(self, model: np.ndarray, weights: np.ndarray) -> float:
        """Briales and Gonzalez-Jimenez, Convex Global 3D Registration with Lagrangian Duality, 2017."""
        weights, holds = np.ascontiguousarray(weights, float), projectors(self.rows)
        stiffness = np.einsum('n,nij->ij', weights, holds)
        if np.linalg.eigvalsh(stiffness)[0] <= 1e-9 * weights.sum():  # The translation cannot be eliminated.
            return 0.0
        starts = np.vstack([STARTS, model[:3, :3].ravel()])
        best = local_poses(self.rows, weights, starts)[0][0]
        # The cost at this rotation's best translation. The form's constant may have lost it to rounding.
        errors = np.einsum('nij,nj->ni', holds, transform(best, self.rows[:, :3]) - self.rows[:, 3:6])
        pull = weights @ errors
        cost = weights @ np.sum(errors**2, axis=1) - pull @ np.linalg.solve(stiffness, pull)
        form = reduced_form(self.rows, weights)[0][:10, :10]
        return max(0.0, float(cost + least_on_rotations(form, best[:3, :3])))


@kernel
def _best_poses(samples: np.ndarray, weights: np.ndarray, starts: np.ndarray, tie: float) -> np.ndarray:
    """Each sample's best pose, and those that tie with it."""
    best, count = np.empty((len(starts) * len(samples), 4, 4)), 0
    for sample in range(len(samples)):
        poses, costs = local_poses(samples[sample], weights[sample], starts)
        for m in range(len(costs)):
            if costs[m] <= costs[0] + tie:
                for a in range(16):
                    best[count, a // 4, a % 4] = poses[m, a // 4, a % 4]
                count += 1
    return best[:count]
