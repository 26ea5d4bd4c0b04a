"""The Point Cloud Library's PCD format: ascii, binary and binary_compressed."""

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.records import find_fields, require_bytes, require_only_filler, stack_axes, strided
from robust_perception.io.text import counted_lines, excerpt, header_lines, parse_count, parse_rows, to_narrow
from robust_perception.limits import check_count

_SIZES_OF_TYPE = {'f': ('2', '4', '8'), 'i': ('1', '2', '4', '8'), 'u': ('1', '2', '4', '8')}
_PADDING = '_'

_Header = dict[str, list[str]]


class _Field(NamedTuple):
    name: str
    dtype: np.dtype
    repeats: int

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.repeats


def parse_pcd(data: bytes) -> np.ndarray:
    header, body = _parse_header(data)
    fields = _parse_fields(header)
    count = _count_points(header)
    for axis in _axes(fields):
        if fields[axis].repeats != 1:
            raise InputError(f'field {fields[axis].name} has COUNT {fields[axis].repeats}, not 1')
    readers = {'ascii': _read_ascii, 'binary': _read_binary, 'binary_compressed': _read_compressed}
    storage = ' '.join(header['DATA']).lower()
    if storage not in readers:
        raise InputError(f'DATA is {excerpt(storage)}, not one of {", ".join(readers)}')
    return readers[storage](body, fields, count) if count else np.empty((0, 3))


def check_pcd_header(start: bytes) -> None:
    _count_points(_parse_header(start)[0])


def _parse_header(data: bytes) -> tuple[_Header, memoryview]:
    data, header = to_narrow(data), {}
    for (keyword, *values), end in header_lines(data):
        header[keyword.upper()] = values
        if 'DATA' in header:
            return header, memoryview(data)[end:]
    raise InputError('it is not a PCD file, or its header is truncated: there is no DATA line')


def _parse_fields(header: _Header) -> list[_Field]:
    names = header.get('FIELDS', [])
    header = {'COUNT': ['1'] * len(names), **header}
    for keyword in ('FIELDS', 'SIZE', 'TYPE', 'COUNT'):
        if keyword not in header:
            raise InputError(f'the header has no {keyword} line')
        if len(header[keyword]) != len(names):
            raise InputError(f'{keyword} has {len(header[keyword])} entries for {len(names)} FIELDS')
    fields = []
    for name, size, kind, repeats in zip(names, header['SIZE'], header['TYPE'], header['COUNT'], strict=True):
        if size not in _SIZES_OF_TYPE.get(kind.lower(), ()):
            raise InputError(
                f'field {excerpt(name)} has unknown TYPE {excerpt(kind)} of SIZE {excerpt(size)}'
            )
        fields.append(_Field(name, np.dtype(f'<{kind.lower()}{size}'), parse_count(repeats, 'COUNT')))
    return fields


def _count_points(header: _Header) -> int:
    keywords = header.keys() & {'POINTS', 'WIDTH', 'HEIGHT'}
    counts = {keyword: parse_count(' '.join(header[keyword]), keyword) for keyword in sorted(keywords)}
    if not counts.keys() & {'WIDTH', 'POINTS'}:
        raise InputError('the header has neither POINTS nor WIDTH')
    grid = counts['WIDTH'] * counts.get('HEIGHT', 1) if 'WIDTH' in counts else counts['POINTS']
    if counts.get('POINTS', grid) != grid:
        raise InputError(f'POINTS is {counts["POINTS"]}, but WIDTH x HEIGHT is {grid}')
    check_count('its header', grid, 'points')
    return grid


def _axes(fields: Sequence[_Field]) -> list[int]:
    return find_fields([field.name for field in fields])


def _without_padding(fields: Sequence[_Field]) -> list[_Field]:
    return [field for field in fields if field.name != _PADDING]


def _read_ascii(body: memoryview, fields: list[_Field], count: int) -> np.ndarray:
    lines = counted_lines(body, count, 'points')
    # Writers differ on whether padding that the header lists is also stored.
    if len(next(lines.rows()).split()) != sum(field.repeats for field in fields):
        fields = _without_padding(fields)
    *columns, width = accumulate((field.repeats for field in fields), initial=0)
    return parse_rows(lines.rows(), count, width, [columns[axis] for axis in _axes(fields)])


def _read_binary(body: memoryview, fields: list[_Field], count: int) -> np.ndarray:
    *offsets, step = accumulate((field.size for field in fields), initial=0)
    require_bytes(len(body), count * step, f'{count} points')
    require_only_filler(body[count * step :])
    return stack_axes(
        [strided(body, fields[axis].dtype, count, offsets[axis], step) for axis in _axes(fields)]
    )


def _read_compressed(body: memoryview, fields: list[_Field], count: int) -> np.ndarray:
    from robust_perception.io.clouds.lzf import decompress  # Only these files pay for loading numba.

    require_bytes(len(body), 8, 'the sizes of the compressed data')
    stored_size, size = struct.unpack_from('<II', body)
    require_bytes(len(body) - 8, stored_size, f'{count} compressed points')
    if size != count * sum(field.size for field in fields):
        fields = _without_padding(fields)
    # The fields lie one after another here, not point by point.
    *offsets, needed = accumulate((count * field.size for field in fields), initial=0)
    if size != needed:
        raise InputError(f'{count} points need {needed} bytes, and the compressed data stands for {size}')
    check_count('its header', size, 'unpacked bytes')
    block = decompress(body[8 : 8 + stored_size], size)
    return stack_axes(
        [np.frombuffer(block, fields[axis].dtype, count, offsets[axis]) for axis in _axes(fields)]
    )
