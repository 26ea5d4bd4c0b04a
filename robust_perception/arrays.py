"""Checks on the arrays that users pass in."""

from typing import Any

import numpy as np

from robust_perception.errors import InputError

# Squares and sums of squares of anything smaller stay finite, even in float32.
LARGEST_COORDINATE = 1e15


def as_numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind in 'cV':
            raise TypeError(f'its type is {array.dtype}')
        with np.errstate(invalid='ignore'):  # Widening a signalling NaN warns.
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f'{name} is not an array of real numbers: {error}') from None


def as_table(name: str, values: Any, columns: str) -> np.ndarray:
    """A float table with the named, space-separated columns."""
    table, width = as_numbers(name, values), len(columns.split())
    if table.shape == (0,):
        return table.reshape(0, width)
    if table.ndim != 2 or table.shape[1] != width:
        raise InputError(f'{name} must have shape (N, {width}) with columns {columns}, not {table.shape}')
    return table


def as_direction(name: str, value: Any) -> np.ndarray | None:
    """A unit vector, or None for None."""
    if value is None:
        return None
    vector = as_numbers(name, value)
    if vector.shape != (3,) or not 0 < np.abs(vector).max() < np.inf:
        raise InputError(f'{name} must be three finite numbers, not all zero, but is {value!r}')
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def as_points(values: Any) -> Any:
    """The coordinates of Open3D's clouds and of OpenCV's keypoints, and anything else as it is."""
    if type(values).__module__.startswith('open3d'):
        if hasattr(values, 'point'):  # Of the tensor interface, where an empty cloud has no positions.
            return values.point.positions.cpu().numpy() if 'positions' in values.point else np.empty((0, 3))
        return np.asarray(values.points) if hasattr(values, 'points') else values
    if isinstance(values, tuple | list) and values and all(hasattr(each, 'pt') for each in values):
        return np.array([each.pt for each in values])
    if isinstance(values, np.ndarray) and values.shape[1:] in ((1, 2), (1, 3)):  # As OpenCV keeps points.
        return values[:, 0]
    return values


def finite_rows(table: np.ndarray) -> np.ndarray:
    """Which rows hold no NaN, no infinity, and no huge number that stands in for one."""
    # Column by column: reducing along a short axis is several times slower.
    return np.logical_and.reduce([np.abs(column) < LARGEST_COORDINATE for column in table.T])
