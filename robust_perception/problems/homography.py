"""A homography between two images, with the symmetric transfer error."""

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.problems.algebra import adjugate, applied, between, entries_of, product
from robust_perception.problems.descent import descended
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.least_squares import errors_and_jacobians, least_vectors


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
        return errors_and_jacobians(self.terms(model, rows, np.ones(len(rows))))

    def terms(self, model: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return _terms(np.ascontiguousarray(model), rows, factors, *self._to_pixels)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A step is in normalised coordinates. Damping holds the scale, which no residual sees."""
        return _moved(np.ascontiguousarray(model), np.ascontiguousarray(step), *self._to_pixels)

    def _descended(self, model: np.ndarray, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return _descended(np.ascontiguousarray(model), rows, roots, *self._to_pixels)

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
    model: np.ndarray, rows: np.ndarray, roots: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    return descended(_terms, _moved, model, rows, roots, (left, right))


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
def _terms(
    model: np.ndarray, rows: np.ndarray, factors: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """For a step D that adds `left` D `right` to the model. `left` and `right` are affine."""
    terms, back = np.empty((10, 4, len(rows))), np.empty((3, 3))
    adjugate(model, back)
    determinant = back[0, 0] * model[0, 0] + back[0, 1] * model[1, 0] + back[0, 2] * model[2, 0]
    h, g, normalise = entries_of(model), entries_of(back), entries_of(right)
    out, home = entries_of(left), entries_of(product(back, left, np.eye(3)))
    for i in range(len(rows)):
        x1, y1, x2, y2, factor = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], np.sqrt(0.5) * factors[i]
        (u2, v2, w2), (u1, v1, w1) = applied(h, x1, y1), applied(g, x2, y2)
        u2, v2, u1, v1 = u2 / w2, v2 / w2, u1 / w1, v1 / w1
        terms[9, 0, i], terms[9, 1, i] = factor * (u2 - x2), factor * (v2 - y2)
        terms[9, 2, i], terms[9, 3, i] = factor * (u1 - x1), factor * (v1 - y1)
        point, returned = applied(normalise, x1, y1), applied(normalise, u1, v1)
        outward, inward = _slopes(out, u2, v2, factor / w2), _slopes(home, u1, v1, -factor / determinant)
        for k in range(2):
            for a in range(3):
                for b in range(3):
                    terms[3 * a + b, k, i] = outward[3 * k + a] * point[b]
                    terms[3 * a + b, 2 + k, i] = inward[3 * k + a] * returned[b]
    return terms


@kernel
def _slopes(m: tuple[float, ...], u: float, v: float, factor: float) -> tuple[float, ...]:
    """How u, and then v, move along each column of a matrix that is added to (u, v, 1)."""
    return (
        factor * (m[0] - u * m[6]), factor * (m[1] - u * m[7]), factor * (m[2] - u * m[8]),
        factor * (m[3] - v * m[6]), factor * (m[4] - v * m[7]), factor * (m[5] - v * m[8]),
    )  # fmt: skip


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
