"""LAS and LAZ files, through laspy."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from robust_perception.dependencies import required
from robust_perception.errors import InputError
from robust_perception.io.clouds.laz import check_compression
from robust_perception.io.optional_readers import blaming_the_file
from robust_perception.io.records import require_bytes, stack_axes
from robust_perception.limits import check_count

_CHUNK_BYTES = 32 << 20
_SHORTEST_HEADER, _RECORD_HEADER = 227, 54


def read_las(path: Path, head: bytes) -> np.ndarray:
    """Scaled and offset, in the file's own units. `head` is the start of the file."""
    size = path.stat().st_size
    _check_header(head, size)
    laspy = required('laspy', 'LAS and LAZ files')
    # The parallel decoder trusts the file's table of chunks, and aborts the process if that is damaged.
    options = {'read_evlrs': False, 'laz_backend': laspy.LazBackend.Lazrs}
    with blaming_the_file(), open(path, 'rb') as stream, laspy.open(stream, **options) as reader:
        header = reader.header
        count, held = header.point_count, size - header.offset_to_point_data
        check_count('its header', count, 'points')
        if header.are_points_compressed:
            required('lazrs', 'LAZ files')
            check_compression(path, header)
        else:
            require_bytes(held, count * header.point_format.size, f'{count} points')
        if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
            raise InputError(f'its header is damaged: the scales are {header.scales}')
        # In chunks, so that memory follows what the file holds and not what its header claims.
        chunks = [
            _coordinates(chunk) for chunk in reader.chunk_iterator(_CHUNK_BYTES // header.point_format.size)
        ]
    points = np.concatenate([np.empty((0, 3)), *chunks])
    if len(points) != count:
        raise InputError(f'the file is truncated: its header declares {count} points, not {len(points)}')
    return points


def _check_header(head: bytes, size: int) -> None:
    """laspy would try to read as many records as a damaged header claims."""
    if not head.startswith(b'LASF'):
        raise InputError('it is not a LAS or LAZ file: it does not start with LASF')
    require_bytes(size, _SHORTEST_HEADER, 'the fields of its header')
    points_start, records = struct.unpack_from('<II', head, 96)
    require_bytes(size, max(points_start, records * _RECORD_HEADER), f'its header and {records} records')


def _coordinates(chunk: Any) -> np.ndarray:
    with np.errstate(over='ignore'):
        return stack_axes([np.asarray(axis) for axis in (chunk.x, chunk.y, chunk.z)])
