"""A calibrated camera's metric pose from pixels and the 3D points that they show."""

from functools import cached_property
from typing import Any

import numpy as np

from robust_perception.geometry.poses import covariance_at, levelling_rotation, make_pose, yaw_rotation
from robust_perception.problems import reprojection
from robust_perception.problems.image_matches import pixel_width
from robust_perception.problems.least_squares import sandwich
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.primitives import LINE, local_poses
from robust_perception.problems.resection import three_point_poses, two_point_poses
from robust_perception.problems.rotation_form import STARTS
from robust_perception.problems.rows import median, spread

_NO_GRAVITY = np.empty((0, 3))
_YAWS = np.array([yaw_rotation(yaw) for yaw in np.arange(4) * np.pi / 2])


class AbsolutePose(Mismatching):
    """The model maps the world into the camera. A point behind the camera has an infinite residual."""

    columns = 'u v X Y Z'
    unit = 'px'
    gives_pose = True
    sensed_points = (2,)
    parameter_count = 6
    split = 2
    has_leverage_points = True
    residual_dims = 2

    def __init__(self, rows: np.ndarray, camera: np.ndarray, ups: np.ndarray | None = None) -> None:
        """`ups` has the unit vectors against gravity in the world and in the camera."""
        super().__init__(rows)
        self.camera, self.ups = camera, _NO_GRAVITY if ups is None else ups

    def with_rows(self, rows: np.ndarray) -> 'AbsolutePose':
        return AbsolutePose(rows, self.camera, self.ups)

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        return float(np.sqrt(2)) * spread(self.rows[:, :2])

    @property
    def levelled(self) -> bool:
        return len(self.ups) > 0

    @property
    def sample_size(self) -> int:
        return 2 if self.levelled else 3

    def solve(self, weights: np.ndarray) -> np.ndarray:
        """The least reprojection error, from no guess.

        The points' distances from their rays are a quadratic form in the rotation, whose minima are few and
        wide. Each starts a descent, and another from as far back as shows the points at their pixels' size.
        """
        used = weights > 0
        rows, weights, rays = self.rows[used], weights[used].astype(float), self._rays[used]
        centre = median(rows[:, 2:])
        offsets = rows[:, 2:] - centre
        lengths = np.einsum('ni,ni->n', offsets, offsets)
        size = median(lengths) or lengths.max() or 1.0
        # A far point's distance from its ray says less about the angle.
        nearness = weights / (size + lengths)
        lines = np.column_stack([offsets, 0 * offsets, rays, np.full(len(rows), LINE)])
        starts = local_poses(lines, nearness, STARTS)[0]
        if self.levelled:
            turns = levelling_rotation(self.ups[1]).T @ _YAWS @ levelling_rotation(self.ups[0])
            starts = np.concatenate([starts, make_pose(turns)])
        view = np.einsum('n,ni->i', weights, rays) / weights.sum()
        backed = starts.copy()
        backed[:, :3, 3] = view * np.sqrt(size / max(1 - view @ view, 1e-12))
        starts = np.concatenate([starts, backed])
        starts[:, :3, 3] -= starts[:, :3, :3] @ centre
        return reprojection.best_refined(starts, self.camera, rows, weights, self.ups)

    def refine(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return reprojection.refined(model, self.camera, self.rows, weights, self.ups)

    def log_ratio(self, pose: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
        """How much likelier these rows and gravity make one pose than another, each at its own noise."""
        own, others = (
            reprojection.cost(each, self.camera, self.rows, weights, self.ups) for each in (pose, other)
        )
        return float((np.count_nonzero(weights) - 3) * np.log((others + 1e-20) / (own + 1e-20)))

    def residuals(self, model: np.ndarray) -> np.ndarray:
        table = np.empty((1, self.size))
        reprojection.squared_errors(model[None], self.camera, self.by_column, table)
        return np.sqrt(table[0])

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        table = np.empty((len(models), self.size), np.float32)
        reprojection.squared_errors(models, self.camera, self.by_column, table)
        return table

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        if self.levelled:
            return two_point_poses(self._rays, self._points, samples, self.ups)
        return three_point_poses(self._rays, self._points, samples)

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return reprojection.linearised(model, self.camera, rows)

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        errors, jacobians = self.linearised(model, self.rows[weights > 0])
        covariance = sandwich(jacobians, errors, weights[weights > 0])
        if self.levelled:
            tilts = np.hstack([np.zeros((2, 3)), levelling_rotation(self.ups[1])[:2]])
            shown = tilts @ covariance
            doubt = shown @ tilts.T + reprojection.GRAVITY_SIGMA**2 * np.eye(2)
            covariance = covariance - shown.T @ np.linalg.solve(doubt, shown)
        return covariance_at(covariance, model[:3, 3])

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        if pixel_width(self.rows, inliers, 0) <= bound / 2:
            return 'lie on one line or at one point in the image'
        return None

    def positions(self) -> np.ndarray:
        return self._positions

    def places(self) -> np.ndarray:
        return self.rows[:, :2]

    def tilt_degrees(self, model: np.ndarray) -> float:
        """Between the camera's own up and that of the world, as this pose shows it."""
        return float(np.degrees(np.arccos(np.clip(self.ups[1] @ model[:3, :3] @ self.ups[0], -1, 1))))

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        details: dict[str, Any] = {'position': -model[:3, 3] @ model[:3, :3]}
        return details | ({'tilt_degrees': self.tilt_degrees(model)} if self.levelled else {})

    @cached_property
    def _positions(self) -> np.ndarray:
        magnification = self.scale / np.sqrt(2) / (spread(self._points) or 1.0)
        return self.rows * (1, 1, magnification, magnification, magnification)

    @cached_property
    def _points(self) -> np.ndarray:
        return self.rows[:, 2:].copy()

    @cached_property
    def _rays(self) -> np.ndarray:
        """Of unit length. Through `Camera.rays`, a fit of a few hundred rows takes some percent longer."""
        (fx, skew, cx), (_, fy, cy), _ = self.camera.tolist()
        rays = np.ones((self.size, 3))
        rays[:, 1] = (self.rows[:, 1] - cy) / fy
        rays[:, 0] = (self.rows[:, 0] - cx - skew * rays[:, 1]) / fx
        return rays / np.sqrt(np.einsum('ni,ni->n', rays, rays))[:, None]
