"""NumPy's .npy format. Nothing is unpickled."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy_format

from robust_perception.errors import InputError
from robust_perception.io.records import find_fields, require_bytes, stack_axes
from robust_perception.limits import check_count

_MAX_COLUMNS_OF_FEW_POINTS = 16


def is_npy(data: bytes) -> bool:
    return data.startswith(npy_format.MAGIC_PREFIX)


def parse_npy(data: bytes) -> np.ndarray:
    array = view_array(data)
    if array.dtype.names and array.ndim in (1, 2):
        axes = [array[array.dtype.names[axis]] for axis in find_fields(array.dtype.names)]
        if any(axis.shape != array.shape for axis in axes):
            raise InputError('the fields x, y and z must each hold one number a point')
    elif array.ndim != 2 or array.shape[1] < 3:
        raise InputError(f'the array has shape {array.shape}, not N x 3 or more columns')
    elif len(array) <= 4 and array.shape[1] > _MAX_COLUMNS_OF_FEW_POINTS:
        raise InputError(f'the array has shape {array.shape}: save its transpose, one row a point')
    else:
        axes = list(array.T[:3])
    if any(axis.dtype.kind not in 'fiu' for axis in axes):
        raise InputError(f'the array holds {array.dtype}, not real numbers')
    return stack_axes(axes)


def view_array(data: bytes, kind: str = 'points') -> np.ndarray:
    """`np.load` would allocate whatever the header claims before it finds the data missing.

    `kind` names the limit on its rows.
    """
    shape, fortran_order, dtype, start = parse_npy_header(data, kind)
    held, needed = len(data) - start, math.prod(shape) * dtype.itemsize
    require_bytes(held, needed, f'{shape} values')
    if held > needed:
        raise InputError(f'the file holds {held - needed} bytes more than its header describes')
    try:
        return np.ndarray(shape, dtype, data, start, order='F' if fortran_order else 'C')
    except (TypeError, ValueError):  # Such as more dimensions than NumPy has.
        raise InputError('the .npy header is damaged') from None


def parse_npy_header(data: bytes, kind: str = 'points') -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether it is in Fortran's order, the type, and where the values start."""
    if not is_npy(data):
        raise InputError('it is not a NumPy .npy file')
    stream = io.BytesIO(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            major, _ = npy_format.read_magic(stream)
            read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(stream)
    except Exception as error:  # The header is Python source, and its parser raises many kinds.
        raise InputError('the .npy header is truncated or damaged') from error
    if dtype.hasobject:
        raise InputError('it holds pickled Python objects, which are never loaded: save a numeric array')
    if 0 in shape:
        raise InputError(f'it holds no points: the array has shape {shape}')
    if min(shape, default=1) < 0 or dtype.itemsize == 0:
        raise InputError('the .npy header is damaged')
    check_count('its header', math.prod(shape if dtype.names else shape[:1]), kind)
    return shape, fortran_order, dtype, stream.tell()
