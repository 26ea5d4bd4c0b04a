"""One 3D point from its pixels in several known cameras."""

from functools import cached_property

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.compiled import vectorised
from robust_perception.errors import InputError
from robust_perception.problems.chance_inliers import near_miss_chance
from robust_perception.problems.descent import Descending
from robust_perception.problems.rows import median

# Misses are counted within at least this share of the scale.
_LEAST_REACH = 0.2


class Triangulation(Descending):
    """The residual is the reprojection error in pixels, and infinite for a point behind the camera."""

    columns = 'u v ' + ' '.join(f'p{row}{column}' for row in '123' for column in '1234')
    unit = 'px'
    parameter_count = 3
    residual_dims = 2

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.cameras = rows[:, 2:].reshape(-1, 3, 4)
        self._focal_lengths = np.sqrt(np.abs(np.linalg.det(self.cameras[:, :, :3])))
        # A wrong pixel may lie anywhere in the image, which is about a focal length across.
        self.scale = float(np.median(self._focal_lengths)) / 2 if self.size else 0.0

    @classmethod
    def checked(cls, table: np.ndarray) -> np.ndarray:
        """With each camera scaled so that its last row gives depth."""
        finite, table = finite_rows(table), table.copy()
        blocks = table[finite, 2:].reshape(-1, 3, 4)[:, :, :3]
        determinants, lengths = np.linalg.det(blocks), np.linalg.norm(blocks, axis=2)
        if np.any(singular := np.abs(determinants) <= 1e-12 * lengths.prod(axis=1)):
            raise InputError(
                f'the camera of row {np.flatnonzero(finite)[singular][0]} is no pinhole camera: '
                'its left 3x3 block is singular'
            )
        table[finite, 2:] /= (np.sign(determinants) * lengths[:, 2])[:, None]
        return table

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """The point nearest to the rays."""
        return self._nearest(np.arange(self.size)[None], weights[None] / weights.max())[0]

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cameras = rows[:, 2:].reshape(-1, 3, 4)
        seen = np.einsum('nij,j->ni', cameras, np.append(model, 1))
        depths = np.where(seen[:, 2:] == 0, 1e-30, seen[:, 2:])
        pixels = seen[:, :2] / depths
        jacobians = (cameras[:, :2, :3] - pixels[:, :, None] * cameras[:, 2:, :3]) / depths[:, :, None]
        return np.ascontiguousarray(pixels - rows[:, :2]), np.ascontiguousarray(jacobians)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return model + step

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.sqrt(_squared_errors(np.array([model], float), self.by_column)[0])

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        with np.errstate(over='ignore'):
            return _squared_errors(np.ascontiguousarray(models), self.by_column).astype(np.float32)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        return self._nearest(samples, np.ones(samples.shape))

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        centres, rays = (each[inliers] for each in self._rays)
        if np.ptp(centres, axis=0).max() <= 1e-12 * np.abs(centres).max():
            return 'are all seen from one place'
        across = np.linalg.eigvalsh(np.einsum('ni,nj->ij', rays, rays) / len(rays))[:2].sum()
        if np.sqrt(max(across, 0.0)) * np.median(self._focal_lengths[inliers]) <= bound:
            return 'have parallel rays, which leave the depth free'
        return None

    def chance(self, model: np.ndarray, bound: float) -> float:
        """Cameras tend to face what they film, so wrong pixels crowd where the point is. Misses show that."""
        return near_miss_chance(self.residuals(model), bound, self.residual_dims, _LEAST_REACH * self.scale)

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.step_covariance(model, weights)

    def positions(self) -> np.ndarray:
        centres = self._rays[0]
        extent = np.linalg.norm(np.ptp(centres, axis=0)) or 1.0
        return np.hstack([self.rows[:, :2], centres * (self.scale / extent)])

    @cached_property
    def _rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Each camera's centre, and the unit direction of its pixel."""
        targets = np.stack([-self.cameras[:, :, 3], np.insert(self.rows[:, :2], 2, 1, axis=1)], axis=2)
        centres, rays = np.linalg.solve(self.cameras[:, :, :3], targets).transpose(2, 0, 1)
        return centres, rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def _nearest(self, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        centres, rays = self._rays
        middle = median(centres)
        rays = rays[groups]
        across = (np.eye(3) - rays[..., None] * rays[..., None, :]) * weights[..., None, None]
        pulls = np.einsum('gnij,gnj->gi', across, centres[groups] - middle)
        return middle + np.linalg.solve(across.sum(axis=1) + 1e-14 * np.eye(3), pulls[..., None])[..., 0]


@vectorised
def _squared_errors(points: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table = np.empty((len(points), columns.shape[1]))
    for m in range(len(points)):
        x, y, z = points[m, 0], points[m, 1], points[m, 2]
        for i in range(columns.shape[1]):
            u = columns[2, i] * x + columns[3, i] * y + columns[4, i] * z + columns[5, i]
            v = columns[6, i] * x + columns[7, i] * y + columns[8, i] * z + columns[9, i]
            depth = columns[10, i] * x + columns[11, i] * y + columns[12, i] * z + columns[13, i]
            squared = (u / depth - columns[0, i]) ** 2 + (v / depth - columns[1, i]) ** 2
            table[m, i] = squared if depth > 0 else np.inf
    return table
