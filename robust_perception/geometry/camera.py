"""A pinhole camera behind a distorting lens, with OpenCV's and ROS's coefficients."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from robust_perception.errors import InputError

# Towards 90 degrees off the axis, a pinhole's pixel and its noise grow without bound.
_WIDEST_ANGLE = np.radians(85)
_TABLE_SIZE, _MOST_STEPS = 1000, 20
# In focal lengths.
_TOLERANCE, _NUDGE = 1e-11, 1e-7
# What a matrix that was computed, or kept in single precision, may have in place of 0 and 1.
_ROUNDING = 1e-6


def checked_camera_matrix(name: str, matrix: np.ndarray) -> np.ndarray:
    """A copy of the 3x3 matrix, as floats."""
    (fx, _, _), (below, fy, _), last = matrix.tolist()
    if fx == 0:
        raise InputError(f'the camera is not calibrated: the focal length in {name} is 0')
    shaped = all(abs(error) <= _ROUNDING for error in (below, last[0], last[1], last[2] - 1))
    if not (shaped and np.isfinite(matrix).all() and min(fx, fy) > 0):
        raise InputError(
            f'{name} must have the rows fx 0 cx, 0 fy cy and 0 0 1, with fx and fy positive, '
            f'not {matrix.tolist()}'
        )
    return np.array([matrix[0], (0, *matrix[1, 1:]), (0, 0, 1)], float)


@dataclass(frozen=True, eq=False)
class Camera:
    matrix: np.ndarray
    distortion: tuple[float, ...] = ()
    """None at all, k1 k2 p1 p2 k3 k4 k5 k6, or a fisheye's k1 k2 k3 k4."""
    fisheye: bool = False

    @property
    def distorts(self) -> bool:
        return self.fisheye or any(self.distortion)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Where the rays of a pinhole's pixels meet the plane z = 1."""
        return (pixels - self.matrix[:2, 2]) @ np.linalg.inv(self.matrix[:2, :2]).T

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        return rays @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def distorted(self, pixels: np.ndarray) -> np.ndarray:
        """Where the lens puts a pinhole's pixels."""
        return self.pixels(self._bent(self.rays(pixels))) if self.distorts else pixels

    def undistorted(self, pixels: np.ndarray) -> np.ndarray:
        """The pixels of a pinhole with the same matrix. NaN where the lens sends no ray.

        Newton's method, as the usual fixed-point iteration diverges in a wide lens's corners.
        """
        if not self.distorts:
            return pixels
        with np.errstate(all='ignore'):
            seen = self.rays(pixels)
            radii, bent_radii = self._rising_radii()
            length = np.maximum(np.hypot(*seen.T), _TOLERANCE)
            rays = seen * (np.interp(length, bent_radii, radii) / length)[:, None]
            for _ in range(_MOST_STEPS):
                bent = self._bent(rays)
                x, y = (seen - bent).T
                if not np.any(np.hypot(x, y) > _TOLERANCE):
                    break
                (a, c), (b, d) = ((self._bent(rays + _NUDGE * axis) - bent).T / _NUDGE for axis in np.eye(2))
                rays = rays + (np.array([d * x - b * y, a * y - c * x]) / (a * d - b * c)).T
            found = (np.hypot(*(seen - self._bent(rays)).T) <= _TOLERANCE) & (np.hypot(*rays.T) <= radii[-1])
            return np.where(found[:, None], self.pixels(rays), np.nan)

    def _rising_radii(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii before and after the lens, up to where its polynomial folds back and is no lens any more."""
        radii = np.tan(np.linspace(0, _WIDEST_ANGLE, _TABLE_SIZE))
        bent = radii * self._stretch(radii**2)
        end = 1 + np.argmin(np.append(np.diff(bent) > 0, False))
        return radii[:end], bent[:end]

    def _stretch(self, squared: np.ndarray) -> np.ndarray:
        if self.fisheye:
            radius = np.maximum(np.sqrt(squared), _TOLERANCE)
            angle = np.arctan(radius)
            return angle * polyval(angle**2, (1, *self.distortion)) / radius
        k1, k2, _, _, k3, *below = self.distortion
        return polyval(squared, (1, k1, k2, k3)) / polyval(squared, (1, *below))

    def _bent(self, rays: np.ndarray) -> np.ndarray:
        squared = np.sum(rays**2, axis=1)
        tangential = np.zeros(2) if self.fisheye else np.array(self.distortion[3:1:-1])
        return rays * (self._stretch(squared) + 2 * rays @ tangential)[:, None] + np.outer(
            squared, tangential
        )
