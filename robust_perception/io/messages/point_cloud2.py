"""sensor_msgs/PointCloud2 to and from arrays.

Decoding needs no ROS, and takes the messages of rclpy and of rosbags alike.

The readers of `sensor_msgs_py` will not do: they ignore `row_step`, and swap big-endian data in place.
"""

import array
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.records import AXES, find_fields, stack_axes
from robust_perception.limits import check_count

if TYPE_CHECKING:
    from sensor_msgs.msg import PointCloud2

_DATATYPES = {1: 'i1', 2: 'u1', 3: 'i2', 4: 'u2', 5: 'i4', 6: 'u4', 7: 'f4', 8: 'f8', 9: 'i8', 10: 'u8'}
# Of random float32 values, 30 % are above this, and as many are below its inverse.
_ABSURD, _MOST_ABSURD_SHARE, _SAMPLE = 1e15, 0.1, 1000
_INTENSITY = 'intensity', 'reflectivity', 'signal', 'i'


def decode_points(message: Any) -> np.ndarray:
    """The points, row by row, as a new (N, 3) float64 array. Non-finite points are kept."""
    points = decode_fields(message, AXES)
    # Bytes read wrongly give a point, or a cross of planes, about the origin, which can fit a real corner.
    sizes = np.abs(points[:: 1 + len(points) // _SAMPLE])
    tiny, huge = (sizes > 0) & (sizes < 1 / _ABSURD), (sizes > _ABSURD) & (sizes < np.inf)
    if min(tiny.sum(), huge.sum()) > _MOST_ABSURD_SHARE * sizes.size:
        raise InputError(
            'malformed PointCloud2: its coordinates are of every order of magnitude, as random bytes are: '
            'check is_bigendian and the fields'
        )
    return points


def decode_intensities(message: Any) -> np.ndarray | None:
    """Of each point, if a field has them. They only colour the map, so a malformed field counts as none."""
    names = [field.name for field in message.fields]
    with suppress(InputError):
        if name := next((each for wanted in _INTENSITY for each in names if each.lower() == wanted), None):
            return np.clip(np.nan_to_num(decode_fields(message, [name])[:, 0]), -_ABSURD, _ABSURD)
    return None


def decode_fields(message: Any, names: Sequence[str], kind: str = 'points') -> np.ndarray:
    """The named fields as the columns of a new float64 array. `kind` names the limit on its rows."""
    check_count('the PointCloud2', int(message.height) * int(message.width), kind)
    try:
        return _decode(message, names)
    except InputError as error:
        raise InputError(f'malformed PointCloud2: {error}') from None


def encode_points(points: np.ndarray, header: Any, intensities: np.ndarray | None = None) -> 'PointCloud2':
    """An unorganised cloud of float32 x, y and z under a `std_msgs/Header`."""
    return encode_fields(xyz_columns(points, intensities), header)


def encode_fields(columns: Mapping[str, np.ndarray], header: Any) -> 'PointCloud2':
    from sensor_msgs.msg import PointCloud2, PointField

    fields = cloud_fields(columns, PointField)
    # rclpy takes an array.array as it is, and checks any other sequence byte by byte.
    return PointCloud2(header=header, data=array.array('B', fields.pop('data').tobytes()), **fields)


def xyz_columns(points: np.ndarray, intensities: np.ndarray | None = None) -> dict[str, np.ndarray]:
    if np.ndim(points) != 2 or np.shape(points)[1] != 3:
        raise InputError(f'points must have shape (N, 3), not {np.shape(points)}')
    with np.errstate(over='ignore', invalid='ignore'):
        columns = dict(zip(AXES, np.asarray(points, '<f4').T, strict=True))
    return columns if intensities is None else columns | {'intensity': intensities.astype('<f4')}


def cloud_fields(columns: Mapping[str, np.ndarray], field: Any) -> dict[str, Any]:
    """All but the header of an unorganised cloud with a `field` for each column, in that column's type."""
    codes = {name: values.dtype.str[1:] for name, values in columns.items()}
    layout = np.dtype([(name, f'<{code}') for name, code in codes.items()], align=True)
    records = np.zeros(len(next(iter(columns.values()))), layout)
    for name, values in columns.items():
        records[name] = values
    types, places = {code: number for number, code in _DATATYPES.items()}, dict(layout.fields or {})
    return {
        'height': 1,
        'width': len(records),
        'fields': [field(name=n, offset=places[n][1], datatype=types[codes[n]], count=1) for n in codes],
        'is_bigendian': False,
        'point_step': layout.itemsize,
        'row_step': records.nbytes,
        'data': records.view(np.uint8),
        'is_dense': all(np.isfinite(values).all() for values in columns.values()),
    }


def _decode(message: Any, names: Sequence[str]) -> np.ndarray:
    height, width, point_step = int(message.height), int(message.width), int(message.point_step)
    data = _view_bytes(message.data)
    if height == 0 or width == 0:
        if len(data):
            raise InputError(f'width x height is {width} x {height}, but data holds {len(data)} bytes')
        return np.empty((0, len(names)))
    if point_step == 0:
        raise InputError('point_step is 0')
    fields = [message.fields[index] for index in find_fields([field.name for field in message.fields], names)]
    types = [_field_type(field, point_step, message.is_bigendian) for field in fields]
    spans = sorted((int(field.offset), dtype.itemsize) for field, dtype in zip(fields, types, strict=True))
    if any(offset + size > following for (offset, size), (following, _) in pairwise(spans)):
        raise InputError(
            f'the fields {", ".join(names)} overlap (offsets {[field.offset for field in fields]})'
        )
    strides = (_choose_row_step(int(message.row_step), height, width, point_step, len(data)), point_step)
    return stack_axes(
        [
            np.ndarray((height, width), dtype, data, field.offset, strides)
            for field, dtype in zip(fields, types, strict=True)
        ]
    )


def _view_bytes(data: Any) -> np.ndarray:
    if isinstance(data, list | tuple | np.ndarray):
        return np.ascontiguousarray(data, np.uint8)
    return np.frombuffer(data, np.uint8)


def _field_type(field: Any, point_step: int, is_bigendian: bool) -> np.dtype:
    if field.datatype not in _DATATYPES:
        raise InputError(f'field {field.name} has the unknown datatype {field.datatype}')
    if field.count > 1:  # Some drivers leave it 0.
        raise InputError(f'field {field.name} has count {field.count}, not 1')
    dtype = np.dtype(('>' if is_bigendian else '<') + _DATATYPES[field.datatype])
    if int(field.offset) + dtype.itemsize > point_step:
        raise InputError(
            f'field {field.name} ({dtype.itemsize} bytes at offset {field.offset}) '
            f'ends past point_step {point_step}'
        )
    return dtype


def _choose_row_step(declared: int, height: int, width: int, point_step: int, size: int) -> int:
    """Drivers leave `row_step` stale, 0, the width or the whole buffer, so the data's length decides."""
    packed = width * point_step
    if size < height * packed:
        raise InputError(
            f'data is short: {width} x {height} points of {point_step} bytes need {height * packed}, '
            f'and it holds {size}'
        )
    if declared > packed and (height - 1) * declared + packed <= size <= height * declared:
        return declared  # The last row may lack its padding.
    if size == height * packed or declared == packed:
        return packed
    raise InputError(
        f'data holds {size} bytes, which fits neither {height} rows of row_step {declared} '
        f'nor packed rows of {packed}'
    )
