"""A scale, a rotation and a shift that project a 3D shape onto image keypoints: weak perspective."""

from typing import Any

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.problems.algebra import entries_of
from robust_perception.problems.chance_inliers import chance_inlier_count, least_hold
from robust_perception.problems.least_squares import sandwich
from robust_perception.problems.mismatching import Mismatching
from robust_perception.problems.relaxation import least_on_scaled_rotations
from robust_perception.problems.rows import apartness, spread, width
from robust_perception.problems.weak_perspective import best_view, three_point_views

# Depth tells a tilt from its mirror image if its RMS, in noise bounds, passes the first number, and its
# root sum of squares the second. The tilt is then known to about 5 degrees or better.
_LEAST_DEPTH, _LEAST_TOTAL_DEPTH = 0.5, 4.0


class Shape(Mismatching):
    """The model is 4x4, with sR and (tu, tv, 0). Its first two rows project a point."""

    columns = 'u v X Y Z'
    unit = 'px'
    parameter_count = 6
    split = 2
    residual_dims = 2

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__(rows)
        self.scale = float(np.sqrt(2)) * spread(self.rows[:, :2])

    def solve(self, weights: np.ndarray) -> np.ndarray:
        centre, moments = _moments(self.rows, np.ascontiguousarray(weights, float))
        model = np.eye(4)
        best_view(moments, model)
        model[:2, 3] = centre[:2] - model[:2, :3] @ centre[2:]
        return model

    def residuals(self, model: np.ndarray) -> np.ndarray:
        errors = (
            model[:2, 3:] + np.einsum('ij,jn->in', model[:2, :3], self.by_column[2:]) - self.by_column[:2]
        )
        return np.sqrt(np.einsum('in,in->n', errors, errors))

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        corners = self.rows[samples]
        sides = corners[:, 1:] - corners[:, :1]
        views, owners = three_point_views(sides[:, :, :2], sides[:, :, 2:])
        models, first = np.tile(np.eye(4), (len(views), 1, 1)), corners[owners, 0]
        models[:, :3, :3] = views
        models[:, :2, 3] = first[:, :2] - np.einsum('mij,mj->mi', views[:, :2], first[:, 2:])
        return models

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(np.ascontiguousarray(models).reshape(-1, 4, 4), self.by_column)

    def positions(self) -> np.ndarray:
        return np.hstack([self.rows[:, :2], _magnification(self.rows) * self.rows[:, 2:]])

    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        rows, model = self.rows[inliers], self.solve(inliers)
        if spread(rows[:, :2]) <= bound or spread(rows[:, 2:]) == 0:
            return 'lie at one point'
        by_chance = 0 if inliers.all() else chance_inlier_count(inliers, self.chance(model, bound))
        magnification = max(_magnification(rows), float(np.linalg.norm(model[0, :3])))
        points = magnification * (rows[:, 2:] - np.median(rows[:, 2:], axis=0))
        # A plane's equation, with an offset so cheap that the least direction's normal has unit length.
        lifted = np.column_stack([points, np.full(len(points), 1e3 * spread(points))])
        depth = least_hold(lifted[:, None], by_chance)[0]
        if depth > bound * max(_LEAST_DEPTH, _LEAST_TOTAL_DEPTH / np.sqrt(len(rows))):
            return None
        points = points[np.argsort(apartness(points, bound))[: len(points) - by_chance]]
        if width(points, 2) <= bound:
            return 'lie on one line of the shape'
        return 'lie in one plane of the shape, so the mirrored tilt fits as well'

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step scales and turns about the middle of the points."""
        errors = np.einsum('ij,nj->ni', model[:2, :3], rows[:, 2:]) + model[:2, 3] - rows[:, :2]
        return errors, _jacobians(model, rows[:, 2:] - rows[:, 2:].mean(axis=0))

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Over the shift, the scale, and small rotations about the camera's x, y and z axes."""
        rows, weights = self.rows[weights > 0], weights[weights > 0]
        errors, jacobians = self.linearised(model, rows)
        covariance = sandwich(jacobians, errors, weights)
        to_origin = np.eye(6)
        to_origin[:2] = _jacobians(model, -rows[:, 2:].mean(axis=0)[None])[0]
        covariance = to_origin @ covariance @ to_origin.T
        return (covariance + covariance.T) / 2

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        scale = float(np.linalg.norm(model[0, :3]))
        return {'scale': scale, 'rotation': model[:3, :3] / scale, 'shift': model[:2, 3].copy()}

    def lower_bound(self, model: np.ndarray, weights: np.ndarray) -> float:
        """The relaxation of Yang et al., Graduated Non-Convexity for Robust Spatial Perception, 2020."""
        moments = _moments(self.rows, np.ascontiguousarray(weights, float))[1]
        image, shape = moments[:2, :2].trace(), moments[2:, 2:].trace()
        narrowest = np.linalg.eigvalsh(moments[2:, 2:])[:2].sum()
        if not (image > 0 and narrowest > 1e-12 * shape):
            return 0.0
        form = np.zeros((11, 11))
        form[:6, :6] = np.kron(np.eye(2), moments[2:, 2:] / shape)
        form[:6, 10] = form[10, :6] = -moments[:2, 2:].ravel() / np.sqrt(image * shape)
        best = self.solve(weights)[:3, :3] * np.sqrt(shape / image)
        point = np.append(best, [0.0, 1.0])
        # Least squares never projects the shape larger than the keypoints, which limits the scale.
        fall = least_on_scaled_rotations(form, best, np.sqrt(shape / narrowest))
        return max(0.0, float(image * (1 + point @ form @ point + fall)))


def _magnification(rows: np.ndarray) -> float:
    """Roughly the model's scale, whichever rows are true."""
    return spread(rows[:, :2]) / (spread(rows[:, 2:]) or 1.0)


def _jacobians(model: np.ndarray, points: np.ndarray) -> np.ndarray:
    turned, jacobians = np.einsum('ij,nj->ni', model[:3, :3], points), np.zeros((len(points), 2, 6))
    jacobians[:, :, :2] = np.eye(2)
    jacobians[:, :, 2] = turned[:, :2] / np.linalg.norm(model[0, :3])
    jacobians[:, :, 3:] = np.cross(turned[:, None], np.eye(3)[:2])
    return jacobians


@kernel
def _moments(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, moments, total = np.zeros(5), np.zeros((5, 5)), 1e-300
    for i in range(len(rows)):
        total += weights[i]
    for i in range(len(rows)):
        for a in range(5):
            centre[a] += weights[i] / total * rows[i, a]
    for i in range(len(rows)):
        for a in range(5):
            for b in range(5):
                moments[a, b] += weights[i] * ((rows[i, a] - centre[a]) * (rows[i, b] - centre[b]))
    return centre, moments


@vectorised
def _residual_table(models: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table = np.empty((len(models), columns.shape[1]), np.float32)
    for m in range(len(models)):
        r, tu, tv = entries_of(models[m]), models[m, 0, 3], models[m, 1, 3]
        for i in range(columns.shape[1]):
            x, y, z = columns[2, i], columns[3, i], columns[4, i]
            u, v = r[0] * x + r[1] * y + r[2] * z + tu, r[3] * x + r[4] * y + r[5] * z + tv
            table[m, i] = (u - columns[0, i]) ** 2 + (v - columns[1, i]) ** 2
    return table
