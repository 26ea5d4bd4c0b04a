"""Priors and observations, split into the kinds that are each judged under a noise of their own.

A prior's position and attitude are judged without their correlation. It counts as accepted if both are.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import nearest_yaw
from robust_perception.graph.landmarks import Landmarks
from robust_perception.graph.priors import Priors, offsets_of

# Where nothing is stated: in metres for a position and for an observation, and in radians.
_POSITION, _OBSERVATION, _ATTITUDE = 1.0, 0.1, 0.02
# A direction with a smaller share of the firmest information, or with less than the second, was not measured.
_UNMEASURED, _LEAST, _MOST = 1e-9, 1e-8, 1e30


class Rows(NamedTuple):
    """Measurements of one kind."""

    rows: np.ndarray
    """Of the priors or observations."""
    places: np.ndarray
    values: np.ndarray
    """A point or a direction, (k, 3), or a rotation, (k, 3, 3)."""
    levers: np.ndarray
    """(k, 3), in the pose's frame: the point or the direction that is measured."""
    whitening: np.ndarray
    """(k, 3, 3), with a row of zeros for each direction that was not measured."""

    def take(self, chosen: np.ndarray) -> 'Rows':
        return Rows(*(each[chosen] for each in self))

    @property
    def dims(self) -> np.ndarray:
        return np.count_nonzero(self.whitening.any(axis=2), axis=1)

    @property
    def precision(self) -> float:
        """The inverse of the usual stated deviation."""
        return float(np.median(np.linalg.norm(self.whitening, axis=(1, 2)) / np.sqrt(self.dims)))


class Split(NamedTuple):
    positions: Rows
    tilts: Rows
    """Attitudes that leave the turn about one axis open, as gravity does."""
    attitudes: Rows


def split_priors(priors: Priors, planar: bool) -> Split:
    """In the plane a position keeps its height, which still shows a wrong fix, and an attitude its yaw."""
    rows, places, offsets = np.arange(len(priors)), priors.places, offsets_of(priors)
    is_stated = priors.information.any(axis=(1, 2), keepdims=True)
    turns, mounts = priors.measurements[:, :3, :3], offsets[:, :3, :3]
    shifts, spins = (
        _roots(np.where(is_stated, priors.information[:, part, part], np.eye(3) / sigma**2), sigma)
        for part, sigma in ((slice(3), _POSITION), (slice(3, 6), _ATTITUDE))
    )
    positions = Rows(rows, places, priors.measurements[:, :3, 3], offsets[:, :3, 3], shifts @ _back(turns))
    attitudes = Rows(rows, places, turns @ _back(mounts), offsets[:, :3, 3], spins @ _back(mounts))
    # The open axis is the same vector in the world and in the pose. Its error is at right angles to the turn.
    axes = np.cross(spins[:, 1], spins[:, 2])
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-300)
    across = np.cross(axes[:, None], spins) @ _back(turns)
    tilts = Rows(rows, places, apply(turns, axes), apply(mounts, axes), across)
    is_tilt = (attitudes.dims == 2) & (not planar)
    if planar:
        attitudes = attitudes._replace(
            values=nearest_yaw(attitudes.values), whitening=marginal(attitudes.whitening, [2])
        )
    return Split(
        positions.take(positions.dims > 0),
        tilts.take(is_tilt),
        attitudes.take((attitudes.dims > 0) & ~is_tilt),
    )


def observations_of(landmarks: Landmarks, planar: bool) -> Rows:
    information = landmarks.information
    information = np.where(
        information.any(axis=(1, 2), keepdims=True), information, np.eye(3) / _OBSERVATION**2
    )
    roots = _roots(information, _OBSERVATION)
    roots = marginal(roots, [0, 1]) if planar else roots
    found = Rows(
        np.arange(len(roots)), landmarks.edges[:, 0], landmarks.measurements, np.zeros((len(roots), 3)), roots
    )
    return found.take(found.dims > 0)


def sigmas_of(whitening: np.ndarray) -> np.ndarray:
    """(k, 2): sideways and upwards. Infinite unless all of that was measured."""
    information = whitening.transpose(0, 2, 1) @ whitening
    firmest = np.trace(information, axis1=1, axis2=2)[:, None, None] + _LEAST
    variances = np.diagonal(np.linalg.inv(information + 1e-13 * firmest * np.eye(3)), axis1=1, axis2=2)
    x, y, z = np.where(variances * firmest[:, 0] < 1e10, variances, np.inf).T
    return np.sqrt(np.column_stack([(x + y) / 2, z]))


def marginal(whitening: np.ndarray, axes: list[int]) -> np.ndarray:
    """What is known of these axes while the others are free. It takes their rows."""
    others = whitening[:, :, np.setdiff1d(range(3), axes)]
    size = np.linalg.norm(whitening, axis=(1, 2))[:, None, None]
    others = np.where(np.linalg.norm(others, axis=1, keepdims=True) ** 2 > _UNMEASURED * size**2, others, 0.0)
    own = (whitening - others @ np.linalg.pinv(others, 1e-6) @ whitening)[:, :, axes]
    values, vectors = np.linalg.eigh(_back(own) @ own)
    values = np.where(values > _UNMEASURED * size[:, 0] ** 2, values, 0.0)
    result = np.zeros(whitening.shape)
    result[:, np.array(axes)[:, None], axes] = np.sqrt(values)[:, :, None] * _back(vectors)
    return result


def _roots(information: np.ndarray, sigma: float) -> np.ndarray:
    """The weakest direction first. A matrix that can be no information is taken as not stated."""
    is_usable = (np.abs(information) < _MOST).all(axis=(1, 2))
    information = np.where(is_usable[:, None, None], information, -1.0)
    values, vectors = np.linalg.eigh((information + _back(information)) / 2)
    roots = np.sqrt(np.where(values > np.maximum(_UNMEASURED * values[:, 2:], _LEAST), values, 0.0))[
        :, :, None
    ] * _back(vectors)
    return np.where((values[:, 0] < -1e-5 * np.abs(values[:, 2]))[:, None, None], np.eye(3) / sigma, roots)


def _back(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1)


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum('kab,kb->ka', matrices, vectors)
