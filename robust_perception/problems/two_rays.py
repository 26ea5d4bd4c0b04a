"""The rotation and focal length of two matches: Brown, Hartley and Nister, Minimal Solutions for
Panoramic Stitching, 2007.
"""

from typing import Any

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.algebra import real_roots

# A cubic with coefficients this small is rounding: every focal length fits.
_VANISHING = 1e-12


def rays_of(centred: np.ndarray, focal_length: Any) -> np.ndarray:
    """Unit rays through pixels that are measured from the principal point, along the last axis."""
    rays = np.stack(np.broadcast_arrays(centred[..., 0], centred[..., 1], focal_length), axis=-1)
    return _unit(rays)


def two_point(points: np.ndarray, shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Rotations and focal lengths, up to three for each sample of (match, image, xy) of about unit size.

    A rotation keeps the angle between two rays, whose squared cosine gives a cubic in the squared length.
    """
    squares = _squared_lengths(np.ascontiguousarray(points))
    sample, root = np.nonzero((squares >= shortest**2) & (squares <= longest**2))
    lengths = np.sqrt(squares[sample, root])
    rays = rays_of(points[sample], lengths[:, None, None])
    cosines = np.einsum('nki,nki->nk', rays[:, 0], rays[:, 1])
    # Squaring admits supplementary angles too, and one ray twice fixes no turn about itself.
    real = (cosines[:, 0] * cosines[:, 1] >= 0) & (cosines.max(axis=1) < 1 - _VANISHING)
    between, across = _unit(rays[real, 0] + rays[real, 1]), _unit(rays[real, 0] - rays[real, 1])
    frames = np.stack([between, across, np.cross(between, across)], axis=2)
    return frames[:, 1].transpose(0, 2, 1) @ frames[:, 0], lengths[real]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.einsum('...i,...i->...', vectors, vectors))[..., None]


@kernel
def _squared_lengths(points: np.ndarray) -> np.ndarray:
    """The real roots of each sample's cubic, padded with zeros."""
    squares, cubic = np.zeros((len(points), 3)), np.empty(4)
    for s in range(len(points)):
        cubic[:] = 0.0
        for image in range(2):
            # (F + dot)^2 of this image times (F + one)(F + two) of the other. The quartic terms cancel.
            other, sign = 1 - image, 1.0 - 2 * image
            dot = points[s, 0, image, 0] * points[s, 1, image, 0]
            dot += points[s, 0, image, 1] * points[s, 1, image, 1]
            one = points[s, 0, other, 0] ** 2 + points[s, 0, other, 1] ** 2
            two = points[s, 1, other, 0] ** 2 + points[s, 1, other, 1] ** 2
            cubic[0] += sign * dot**2 * one * two
            cubic[1] += sign * (dot**2 * (one + two) + 2 * dot * one * two)
            cubic[2] += sign * (dot**2 + 2 * dot * (one + two) + one * two)
            cubic[3] += sign * (2 * dot + one + two)
        if abs(cubic[3]) < _VANISHING:  # No turn, or a roll: any length will do to find the consensus.
            squares[s, 0] = 1.0
        else:
            real_roots(cubic, squares[s])
    return squares
