"""A panorama through a real lens, which bends lines and may not keep its focal length."""

import numpy as np

from robust_perception.problems.panorama import Panorama

# At the typical distance from the principal point, a lens moves a pixel by at most this share of it.
_MOST_BEND = 0.3
_LEAST_DIVISOR = 0.1


class Lens(Panorama):
    """For descents only. A model is a panorama's with one more row: the bend, the zoom's logarithm, and 0.

    The bend is that of Fitzgibbon's division model, with distances in units of `radius`.
    """

    parameter_count = 6

    @staticmethod
    def perfect(model: np.ndarray) -> np.ndarray:
        """A panorama's model as one of these."""
        return np.vstack([model, np.zeros(3)])

    def corrected(self, model: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The pixels of a pinhole that kept the focal length of image 1."""
        centred = rows.reshape(-1, 2, 2) - self.principal_points
        divisors = np.maximum(1 - model[3, 0] * np.sum(centred**2, axis=2) / self.radius**2, _LEAST_DIVISOR)
        divisors[:, 1] *= np.exp(model[3, 1])
        return (centred / divisors[..., None] + self.principal_points).reshape(-1, 4)

    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = rows.reshape(-1, 2, 2) - self.principal_points
        squares = np.sum(centred**2, axis=2) / self.radius**2
        bends = squares / np.maximum(1 - model[3, 0] * squares, _LEAST_DIVISOR)
        return self.linearised_with_lens(model[:3], self.corrected(model, rows), bends)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        lens = np.clip(model[3, :2] + step[4:], (-_MOST_BEND, -2), (_MOST_BEND, 2))
        return np.vstack([super().moved(model[:3], step), [*lens, 0]])

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return Panorama(self.corrected(model, self.rows), self.principal_points).residuals(model[:3])
