"""The sizes in a LAZ file that the decoder allocates without a look. It aborts the process if that fails."""

import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

from robust_perception.errors import InputError

_DESCRIPTION = struct.Struct('<12xI16xH')
# Point formats 6 and up keep each kind of item in so many layers, and extra bytes in one each.
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
_EXTRA_BYTES = 14


def check_compression(path: Path, header: Any) -> None:
    description = header.vlrs.get('LasZipVlr')[0].record_data
    chunk_points, count = _DESCRIPTION.unpack_from(description)
    items = [struct.unpack_from('<HH', description, _DESCRIPTION.size + 6 * n) for n in range(count)]
    if sum(size for _, size in items) != header.point_format.size:
        raise InputError('its header is damaged: it gives two sizes for a point')
    layers = sum(size if kind == _EXTRA_BYTES else _LAYERS.get(kind, 0) for kind, size in items)
    with open(path, 'rb') as stream:
        table = _find_table(stream, header.offset_to_point_data)
        offset, missing = header.offset_to_point_data + 8, header.point_count
        while layers and missing > 0:
            # A chunk has its first point as it is, its number of points, and the sizes of its layers.
            points, *sizes = _read(stream, offset + header.point_format.size, f'<{1 + layers}I')
            offset, missing = stream.tell() + sum(sizes), missing - points
            if offset > table or not 0 < points <= chunk_points:
                raise InputError('the file is damaged or truncated: a compressed chunk has a false size')


def _find_table(stream: BinaryIO, start: int) -> int:
    size = stream.seek(0, os.SEEK_END)
    (table,) = _read(stream, start, '<q')
    if table <= start:  # A writer that could not go back puts the table's place at the end of the file.
        (table,) = _read(stream, size - 8, '<q')
    if not start < table <= size - 8 or _read(stream, table + 4, '<I')[0] > size:
        raise InputError('the file is damaged or truncated: its table of compressed chunks is missing')
    return table


def _read(stream: BinaryIO, offset: int, layout: str) -> tuple[int, ...]:
    stream.seek(offset)
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))
