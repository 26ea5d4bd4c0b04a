"""Coordinates out of binary records, for every format that stores them."""

from collections.abc import Sequence

import numpy as np

from robust_perception.errors import InputError

AXES = ('x', 'y', 'z')


def find_axes(names: Sequence[str]) -> list[int]:
    """The positions of x, y and z among field names, in either case."""
    lowered = [name.lower() for name in names]
    for axis in AXES:
        if axis not in lowered:
            raise InputError(f'there is no field {axis} (the fields are: {", ".join(names) or "none"})')
        if lowered.count(axis) > 1:
            raise InputError(f'there is more than one field {axis}')
    return [lowered.index(axis) for axis in AXES]


def stack_axes(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Copy three equally shaped views, of any numeric type, into a new (N, 3) float64 array."""
    points = np.empty((*axes[0].shape, 3))
    with np.errstate(invalid='ignore', over='ignore'):  # Casting a signalling NaN would warn.
        for column, values in enumerate(axes):
            points[..., column] = values
    return points.reshape(-1, 3)


def strided(data: bytes | memoryview, dtype: np.dtype, count: int, offset: int, step: int) -> np.ndarray:
    """A view of one field of `count` records that lie `step` bytes apart."""
    return np.ndarray((count,), dtype, data, offset, (step,))


def require_bytes(held: int, needed: int, what: str) -> None:
    """Refuse a header's claim before anything is allocated for it."""
    if held < needed:
        raise InputError(f'the file is truncated: {what} need {needed} bytes, and it holds {held}')


def require_only_filler(rest: bytes | memoryview) -> None:
    """Writers pad with zeros or a line end. Anything else means that the header describes other data."""
    if bytes(rest).strip(b'\0\r\n '):
        raise InputError(f'the file holds {len(rest)} bytes more than its header describes')
