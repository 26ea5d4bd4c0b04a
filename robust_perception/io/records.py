"""Coordinates out of binary records, for every format that stores them."""

from collections.abc import Sequence

import numpy as np

from robust_perception.errors import InputError

AXES = ('x', 'y', 'z')


def find_fields(names: Sequence[str], wanted: Sequence[str] = AXES) -> list[int]:
    """The positions of the wanted fields. Case matters only between names that differ in nothing else."""
    positions = []
    for field in wanted:
        alike = [index for index, name in enumerate(names) if name.lower() == field.lower()]
        found = [index for index in alike if names[index] == field] or alike
        if not found:
            raise InputError(f'there is no field {field} (the fields are: {", ".join(names) or "none"})')
        if len(found) > 1:
            raise InputError(f'there is more than one field {field}')
        positions += found
    return positions


def stack_axes(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Copy equally shaped views, of any numeric type, into the columns of a new float64 array."""
    points = np.empty((*axes[0].shape, len(axes)))
    with np.errstate(invalid='ignore', over='ignore'):  # Casting a signalling NaN would warn.
        for column, values in enumerate(axes):
            points[..., column] = values
    return points.reshape(-1, len(axes))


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
