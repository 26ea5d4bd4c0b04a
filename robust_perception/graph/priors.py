"""Measurements of single poses, or of parts of them, in the frame of the world."""

from dataclasses import dataclass, field
from operator import length_hint
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.geometry.poses import levelling_rotation
from robust_perception.graph.checks import FARTHEST, finite, places_among, rigid, shaped
from robust_perception.limits import check_count


@dataclass(frozen=True, eq=False, kw_only=True)
class Priors:
    """docs/graphs.md describes each field. `a + b` holds the rows of both."""

    places: np.ndarray = field(repr=False)
    """(k,): the place in the graph's `keys` of each one's pose."""

    measurements: np.ndarray = field(repr=False)
    """(k, 4, 4): the sensor in the world."""

    information: np.ndarray = field(repr=False)
    """(k, 6, 6), in the measurement's axes. An axis of zeros was not measured. All zeros mean not stated."""

    offsets: np.ndarray | None = field(default=None, repr=False)
    """(k, 4, 4): the sensor in the frame of its pose."""

    times: np.ndarray | None = field(default=None, repr=False)
    """(k,), in seconds. NaN where not known."""

    def __post_init__(self) -> None:
        check_count('the priors', length_hint(self.places), 'edges')
        places = places_among('priors.places', self.places, FARTHEST, 'a place among the keys')
        count = len(places)
        checked = {
            'places': places,
            'measurements': rigid('priors.measurements', self.measurements, count),
            'information': shaped('priors.information', self.information, (count, 6, 6)),
        }
        if self.offsets is not None:
            checked['offsets'] = rigid('priors.offsets', self.offsets, count)
        if self.times is not None:
            checked['times'] = times = shaped('priors.times', self.times, (count,))
            finite('priors.times', np.where(np.isnan(times), 0.0, times), (count,))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.places)

    def __repr__(self) -> str:
        return f'Priors({len(self)} rows)'

    def __add__(self, other: 'Priors') -> 'Priors':
        if not isinstance(other, Priors):
            return NotImplemented
        own, more = _filled(self), _filled(other)
        return Priors(**{name: np.concatenate([own[name], more[name]]) for name in own})

    @classmethod
    def of_positions(
        cls, places: Any, positions: Any, sigma: Any = 1.0, lever: Any = (0, 0, 0), times: Any = None
    ) -> 'Priors':
        """Of an antenna at `lever` in its pose's frame. Rows of x and y, and of z unless that is NaN."""
        points, count = as_numbers('positions', positions), length_hint(places)
        if points.shape == (count, 2):
            points = np.column_stack([points, np.full(count, np.nan)])
        points = shaped('positions', points, (count, 3))
        measured = np.column_stack([np.ones((count, 2), bool), ~np.isnan(points[:, 2])])
        measurements, offsets = np.tile(np.eye(4), (2, count, 1, 1))
        measurements[:, :3, 3] = finite('positions', np.where(measured, points, 0.0), (count, 3))
        offsets[:, :3, 3] = finite('lever', _for_each('lever', lever, (count, 3)), (count, 3))
        information = np.zeros((count, 6, 6))
        information[:, :3, :3] = (measured * _precisions(sigma, count))[:, :, None] * np.eye(3)
        return cls(
            places=places, measurements=measurements, information=information, offsets=offsets, times=times
        )

    @classmethod
    def of_gravity(cls, places: Any, ups: Any, sigma: Any = 0.02) -> 'Priors':
        """From up in each pose's frame, as a resting accelerometer gives it. `sigma` is in radians."""
        count = length_hint(places)
        ups = finite('ups', ups, (count, 3))
        if not (lengths := np.linalg.norm(ups, axis=1, keepdims=True)).all():
            raise InputError(f'ups[{np.argmin(lengths)}] has no length')
        # A sensor that is mounted level reads no tilt, so the unmeasured axis is z.
        measurements, offsets = np.tile(np.eye(4), (2, count, 1, 1))
        offsets[:, :3, :3] = np.reshape([levelling_rotation(up).T for up in ups / lengths], (count, 3, 3))
        information = _precisions(sigma, count)[:, :, None] * np.diag([0, 0, 0, 1, 1, 0])
        return cls(places=places, measurements=measurements, information=information, offsets=offsets)


def offsets_of(priors: Priors) -> np.ndarray:
    return np.tile(np.eye(4), (len(priors), 1, 1)) if priors.offsets is None else priors.offsets


def times_of(priors: Priors) -> np.ndarray:
    return np.full(len(priors), np.nan) if priors.times is None else priors.times


def _filled(priors: Priors) -> dict[str, np.ndarray]:
    return {**vars(priors), 'offsets': offsets_of(priors), 'times': times_of(priors)}


def _for_each(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(name, values)
    if array.shape not in (shape, shape[1:]):
        raise InputError(f'{name} must have shape {shape[1:]} or {shape}, not {array.shape}')
    return np.broadcast_to(array, shape)


def _precisions(sigma: Any, count: int) -> np.ndarray:
    sigmas = _for_each('sigma', sigma, (count,))
    if not ((sigmas > 1 / FARTHEST) & (sigmas < FARTHEST)).all():
        raise InputError('sigma must be positive and finite')
    return sigmas[:, None] ** -2.0
