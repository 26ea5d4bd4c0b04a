"""Two images from one place: a rotation, and one unknown focal length."""

from functools import cached_property
from typing import Any

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.geometry.poses import nearest_rotation, turn_by
from robust_perception.problems.algebra import applied, entries_of
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.least_squares import sandwich
from robust_perception.problems.two_rays import rays_of, two_point

# Focal lengths, in typical distances of a match from the principal point: from 84 to 0.06 degrees off axis.
_SHORTEST, _LONGEST = 0.1, 1000.0
_GUESSES = np.geomspace(0.25, 32, 15)
# A descent sees a ray that points behind the second camera as one at this depth, in focal lengths.
_LEAST_DEPTH = 0.01


def panorama_model(rotation: np.ndarray, focal_length: Any) -> np.ndarray:
    """The rotation times the focal length. Stacks of both give a stack of models."""
    return np.ascontiguousarray(rotation * np.asarray(focal_length, float)[..., None, None])


def rotation_and_focal_length(model: np.ndarray) -> tuple[np.ndarray, float]:
    focal_length = float(np.sqrt(model[0] @ model[0]))
    return model / focal_length, focal_length


class Panorama(ImageMatches):
    """x2 ~ K R K^-1 x1, with square pixels. A residual is the distance in image 2 from a match's image.

    It is infinite for a ray that the rotation turns behind the camera.
    """

    parameter_count = 4
    residual_dims = 2

    def __init__(self, rows: np.ndarray, principal_points: np.ndarray) -> None:
        super().__init__(rows)
        self.principal_points = principal_points

    def with_rows(self, rows: np.ndarray) -> 'Panorama':
        return type(self)(rows, self.principal_points)

    @cached_property
    def centred(self) -> np.ndarray:
        """The rows, measured from the principal points."""
        return self.rows - self.principal_points.ravel()

    @cached_property
    def radius(self) -> float:
        """The typical distance of a point from its principal point."""
        return float(np.median(np.hypot(self.centred[:, ::2], self.centred[:, 1::2]))) or 1.0

    @cached_property
    def _centred_columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.centred.T)

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """The best of a range of focal lengths, each with the rotation that best aligns its rays."""
        used, lengths = weights > 0, self.radius * _GUESSES
        rays = rays_of(self.centred[used].reshape(1, -1, 2, 2), lengths[:, None, None])
        weighted = (rays[:, :, 1] * weights[used, None]).transpose(0, 2, 1)
        models = panorama_model(nearest_rotation(weighted @ rays[:, :, 0]), lengths)
        squares = np.fmin(self.residual_table(models)[:, used], (self.radius / _LEAST_DEPTH) ** 2)
        return models[np.argmin(np.einsum('mn,n->m', squares, weights[used]))]

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _linearised(*rotation_and_focal_length(model), rows - self.principal_points.ravel())

    def linearised_with_lens(
        self, model: np.ndarray, rows: np.ndarray, bends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With two more parameters: one stretches each pixel by its entry of `bends`, one shrinks image 2."""
        errors, jacobians = Panorama.linearised(self, model, rows)
        second = rows[:, 2:] - self.principal_points[1]
        # A longer lens stretches image 2 and shrinks image 1, which gives the effect of the latter.
        stretching_first = errors + second - jacobians[:, :, 3]
        bending = bends[:, :1] * stretching_first - bends[:, 1:] * second
        return errors, np.dstack([jacobians, bending, second])

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A step turns R about the second camera's axes, then adds to the focal length's logarithm."""
        rotation, length = rotation_and_focal_length(model)
        length *= np.exp(min(max(step[3], -1), 1))
        length = min(max(length, _SHORTEST * self.radius), _LONGEST * self.radius)
        return turn_by(step[:3]) @ rotation * length

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(models, self._centred_columns)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        points = self.centred[samples].reshape(-1, 2, 2, 2) / self.radius
        rotations, lengths = two_point(points, _SHORTEST, _LONGEST)
        return panorama_model(rotations, lengths * self.radius)

    def covariance(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """4x4, over small rotations about the second camera's axes and the focal length in pixels.

        It allows for as much distortion and zoom as the matches cannot rule out.
        """
        used, units = weights > 0, np.array([1, 1, 1, rotation_and_focal_length(model)[1]])
        bends = np.sum(self.centred[used].reshape(-1, 2, 2) ** 2, axis=2) / self.radius**2
        errors, jacobians = self.linearised_with_lens(model, self.rows[used], bends)
        return sandwich(jacobians, errors, weights[used])[:4, :4] * np.outer(units, units)

    def homography(self, model: np.ndarray) -> np.ndarray:
        """From the pixels of image 1 to those of image 2."""
        rotation, length = rotation_and_focal_length(model)
        first, second = (
            np.array([[length, 0, x], [0, length, y], [0, 0, 1]]) for x, y in self.principal_points
        )
        return second @ rotation @ np.linalg.inv(first)

    def model_of(self, homography: np.ndarray) -> np.ndarray:
        """The inverse of `homography`, for a rotation that is more than a roll."""
        first, second = (np.array([[1, 0, x], [0, 1, y], [0, 0, 1]]) for x, y in self.principal_points)
        centred = np.linalg.solve(second, homography @ first)
        # The last column and the last row of a rotation are equally long.
        length = np.sqrt(np.linalg.norm(centred[:2, 2]) / np.linalg.norm(centred[2, :2]))
        return panorama_model(centred * np.outer((1, 1, length), (1, 1, 1 / length)), length)

    def presented(self, model: np.ndarray) -> np.ndarray:
        return rotation_and_focal_length(model)[0]

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        rotation, length = rotation_and_focal_length(model)
        return {'rotation': rotation, 'focal_length': length}


@vectorised
def _residual_table(models: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table = np.empty((len(models), columns.shape[1]), np.float32)
    for m in range(len(models)):
        r = entries_of(models[m])
        length = np.sqrt(r[0] ** 2 + r[1] ** 2 + r[2] ** 2)
        shrink = 1 / length
        for i in range(columns.shape[1]):
            x, y, z = applied(r, columns[0, i] * shrink, columns[1, i] * shrink)
            square = ((length * x - columns[2, i] * z) ** 2 + (length * y - columns[3, i] * z) ** 2) / z**2
            table[m, i] = square if z > 0 else np.inf
    return table


@kernel
def _linearised(rotation: np.ndarray, length: float, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors, jacobians, r = np.empty((len(centred), 2)), np.empty((len(centred), 2, 4)), entries_of(rotation)
    for i in range(len(centred)):
        x, y, z = applied(r, centred[i, 0] / length, centred[i, 1] / length)
        depth = max(z, _LEAST_DEPTH)
        u, v, factor, seen = x / depth, y / depth, length / depth, 1.0 if z > _LEAST_DEPTH else 0.0
        errors[i, 0], errors[i, 1] = length * u - centred[i, 2], length * v - centred[i, 3]
        # How the ray moves with each parameter. A longer lens draws it towards the first camera's axis.
        moves = ((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0), (r[2], r[5], r[8] - z))
        for p in range(4):
            dx, dy, dz = moves[p]
            jacobians[i, 0, p] = factor * (dx - seen * u * dz)
            jacobians[i, 1, p] = factor * (dy - seen * v * dz)
    return errors, jacobians
