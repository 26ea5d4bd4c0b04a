"""A homography between two images, with the symmetric transfer error."""

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.problems.algebra import adjugate, applied, between, entries_of, product
from robust_perception.problems.descent import descended
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.least_squares import least_vectors


class Homography(ImageMatches):
    """x2 ~ H x1. A residual is the RMS of the distances, in both images, from a point to its match's image.

    One direction alone would reward a model that squeezes all points into a cluster.
    """

    parameter_count = 8
    residual_dims = 2
    thinnest = 0.05  # A plane seen nearly edge-on is thin in one image, and still fixes the model.

    def equations(self, chosen: np.ndarray | slice) -> np.ndarray:
        """The transfer errors times the depth, as (n, 2, 9) coefficients of the normalised matrix."""
        first, second = self.normalised[chosen].transpose(1, 0, 2)
        equations = np.zeros((len(first), 2, 9))
        equations[:, 0, :3] = equations[:, 1, 3:6] = first
        equations[:, :, 6:] = -second[:, :2, None] * first[:, None]
        return equations

    def guess(self, weights: np.ndarray) -> np.ndarray:
        least = least_vectors(self.equations(weights > 0), weights[weights > 0])[0]
        return _unit(self._in_pixels(least)[0])

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _linearised(model, rows, *self._to_pixels)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A step is in normalised coordinates. Damping holds the scale, which no residual sees."""
        return _moved(np.ascontiguousarray(model), np.ascontiguousarray(step), *self._to_pixels)

    def _descended(self, model: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _descended(np.ascontiguousarray(model), rows, weights, *self._to_pixels)

    def residual_table(self, models: np.ndarray) -> np.ndarray:
        return _residual_table(models, self.by_column)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        return self._in_pixels(_four_point(self.normalised, samples))

    def presented(self, model: np.ndarray) -> np.ndarray:
        """With 1 in the last corner, as is customary, unless that entry is next to nothing."""
        model = _unit(model)
        return model / model[2, 2] if abs(model[2, 2]) > 1e-12 else model

    @property
    def _to_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.denormalisers[1], self.normalisers[0]

    def _in_pixels(self, normalised: np.ndarray) -> np.ndarray:
        return between(self.denormalisers[1], normalised.reshape(-1, 3, 3), self.normalisers[0])


def _unit(entries: np.ndarray) -> np.ndarray:
    return entries.reshape(3, 3) / np.linalg.norm(entries)


@kernel
def _descended(
    model: np.ndarray, rows: np.ndarray, weights: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return descended(_linearised, _moved, model, rows, weights, (left, right))


@kernel
def _moved(model: np.ndarray, step: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    moved = product(left, step.reshape(3, 3), right)
    for a in range(3):
        for b in range(3):
            moved[a, b] += model[a, b]
    return moved


@vectorised
def _residual_table(models: np.ndarray, columns: np.ndarray) -> np.ndarray:
    table, back = np.empty((len(models), columns.shape[1]), np.float32), np.empty((3, 3))
    for m in range(len(models)):
        adjugate(models[m], back)
        h, g = entries_of(models[m]), entries_of(back)
        for i in range(columns.shape[1]):
            x1, y1, x2, y2 = columns[0, i], columns[1, i], columns[2, i], columns[3, i]
            (u2, v2, w2), (u1, v1, w1) = applied(h, x1, y1), applied(g, x2, y2)
            forth = (u2 - x2 * w2) ** 2 + (v2 - y2 * w2) ** 2
            backward = (u1 - x1 * w1) ** 2 + (v1 - y1 * w1) ** 2
            table[m, i] = (forth * w1**2 + backward * w2**2) / (2 * (w1 * w2) ** 2)
    return table


@vectorised
def _linearised(
    model: np.ndarray, rows: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a step D that adds `left` D `right` to the model. `left` and `right` are affine."""
    errors, jacobians, back = np.empty((len(rows), 4)), np.empty((len(rows), 4, 9)), np.empty((3, 3))
    adjugate(model, back)
    determinant = back[0, 0] * model[0, 0] + back[0, 1] * model[1, 0] + back[0, 2] * model[2, 0]
    h, g, normalise, half = entries_of(model), entries_of(back), entries_of(right), np.sqrt(0.5)
    for i in range(len(rows)):
        forth, backward = applied(h, rows[i, 0], rows[i, 1]), applied(g, rows[i, 2], rows[i, 3])
        point = applied(normalise, rows[i, 0], rows[i, 1])
        returned = applied(normalise, backward[0] / backward[2], backward[1] / backward[2])
        for k in range(2):
            there, here = forth[k] / forth[2], backward[k] / backward[2]
            errors[i, k], errors[i, 2 + k] = half * (there - rows[i, 2 + k]), half * (here - rows[i, k])
            for a in range(3):
                outward, inward = (left[k, a] - there * left[2, a]) * half / forth[2], 0.0
                for c in range(3):
                    inward -= (back[k, c] - here * back[2, c]) * left[c, a] * half / determinant
                for b in range(3):
                    jacobians[i, k, 3 * a + b] = outward * point[b]
                    jacobians[i, 2 + k, 3 * a + b] = inward * returned[b]
    return errors, jacobians


@inlined
def _area(points: np.ndarray, image: int, i: int, j: int, k: int) -> float:
    x, y = points[i, image, 0], points[i, image, 1]
    return (points[j, image, 0] - x) * (points[k, image, 1] - y) - (points[j, image, 1] - y) * (
        points[k, image, 0] - x
    )


@kernel
def _four_point(points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The map between the projective bases of four points, unless it would fold the plane between them."""
    models, count = np.zeros((len(samples), 3, 3)), 0
    ratios = np.empty(3)
    for s in range(len(samples)):
        corners, last = (samples[s, 0], samples[s, 1], samples[s, 2]), samples[s, 3]
        turn = _area(points, 0, corners[0], corners[1], corners[2])
        turn *= _area(points, 1, corners[0], corners[1], corners[2])
        unfolded = True
        for c in range(3):
            j, k = corners[(c + 1) % 3], corners[(c + 2) % 3]
            ratios[c] = _area(points, 1, last, j, k) / _area(points, 0, last, j, k)
            unfolded &= 0 < ratios[c] * turn < np.inf
        if unfolded:
            for c in range(3):
                j, k = corners[(c + 1) % 3], corners[(c + 2) % 3]
                for b in range(3):
                    p, q = (b + 1) % 3, (b + 2) % 3
                    line = points[j, 0, p] * points[k, 0, q] - points[j, 0, q] * points[k, 0, p]
                    for a in range(3):
                        models[count, a, b] += ratios[c] * points[corners[c], 1, a] * line
            count += 1
    return models[:count]
