"""The vertices of a PLY file: ascii, or binary in either byte order."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.records import find_fields, require_bytes, require_only_filler, stack_axes, strided
from robust_perception.io.text import decode_lines, excerpt, header_lines, parse_count, parse_rows, to_narrow

_BYTE_ORDERS = {'ascii': '=', 'binary_little_endian': '<', 'binary_big_endian': '>'}
_TYPE_NAMES = {
    'i1': ('char', 'int8'),
    'u1': ('uchar', 'uint8'),
    'i2': ('short', 'int16'),
    'u2': ('ushort', 'uint16'),
    'i4': ('int', 'int32'),
    'u4': ('uint', 'uint32'),
    'i8': ('int64',),
    'u8': ('uint64',),
    'f2': ('half', 'float16'),
    'f4': ('float', 'float32'),
    'f8': ('double', 'float64'),
}
_TYPES = {name: code for code, names in _TYPE_NAMES.items() for name in names}


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None = None  # Set for a list.


class _Element(NamedTuple):
    name: str
    records: int
    properties: list[_Property]


def parse_ply(data: bytes) -> np.ndarray:
    data = to_narrow(data)
    storage, elements, start = _parse_header(data)
    vertices = next((element for element in elements if element.name == 'vertex'), None)
    if vertices is None:
        raise InputError('there is no vertex element')
    axes = find_fields([item.name for item in vertices.properties])
    if any(item.length_dtype is not None for item in vertices.properties):
        raise InputError('vertices with a list property are not supported: export them without it')
    if vertices.records == 0:
        return np.empty((0, 3))
    read = _read_ascii if storage == 'ascii' else _read_binary
    stored = [element for element in elements if element.properties and element.records]
    return read(memoryview(data)[start:], stored, vertices, axes)


def _parse_header(data: bytes) -> tuple[str, list[_Element], int]:
    if data[:64].lstrip()[:3].lower() != b'ply':
        raise InputError('it is not a PLY file: it does not start with "ply"')
    storage = ''
    elements: list[_Element] = []

    def dtype(name: str) -> np.dtype:
        if name not in _TYPES:
            raise InputError(f'the property type {excerpt(name)} is unknown')
        return np.dtype(_BYTE_ORDERS[storage] + _TYPES[name])

    for words, end in header_lines(data):
        match [word.lower() for word in words]:
            case ['ply'] | ['comment' | 'obj_info', *_]:
                pass
            case ['format', name, *_] if name in _BYTE_ORDERS and not storage:
                storage = name
            case ['element', name, records] if storage:
                elements.append(_Element(name, parse_count(records, f'the count of {excerpt(name)}'), []))
            case ['property', 'list', length, kind, name] if elements and dtype(length).kind != 'f':
                elements[-1].properties.append(_Property(name, dtype(kind), dtype(length)))
            case ['property', kind, name] if elements:
                elements[-1].properties.append(_Property(name, dtype(kind)))
            case ['end_header']:
                return storage, elements, end
            case _:
                raise InputError(f'the header line {excerpt(" ".join(words))} is malformed or out of place')
    raise InputError('the header is truncated: there is no end_header line')


def _read_ascii(
    body: memoryview, elements: list[_Element], vertices: _Element, axes: list[int]
) -> np.ndarray:
    rows = [row for line in decode_lines(bytes(body)) if (row := line.strip())]
    *starts, declared = accumulate((element.records for element in elements), initial=0)
    if len(rows) != declared:
        cause = 'the file is truncated: ' if len(rows) < declared else ''
        raise InputError(f'{cause}the header declares {declared} rows, and {len(rows)} follow')
    start = starts[elements.index(vertices)]
    return parse_rows(rows[start : start + vertices.records], len(vertices.properties), axes)


def _read_binary(
    body: memoryview, elements: list[_Element], vertices: _Element, axes: list[int]
) -> np.ndarray:
    starts = [0]
    for element in elements:
        starts.append(starts[-1] + _measure_element(body[starts[-1] :], element))
    require_only_filler(body[starts[-1] :])
    body = body[starts[elements.index(vertices)] :]
    types = [item.dtype for item in vertices.properties]
    *offsets, step = accumulate((dtype.itemsize for dtype in types), initial=0)
    return stack_axes([strided(body, types[axis], vertices.records, offsets[axis], step) for axis in axes])


def _measure_element(body: memoryview, element: _Element) -> int:
    """The bytes that the element takes at the start of `body`, which must hold them."""
    what = f'{element.records} records of {excerpt(element.name)}'
    smallest = sum(
        (item.dtype if item.length_dtype is None else item.length_dtype).itemsize
        for item in element.properties
    )
    require_bytes(len(body), element.records * smallest, what)
    step, lengths = _measure_record(body, 0, element, what)
    # Most meshes have only triangles, which spares the walk through every face.
    if element.records * step <= len(body):
        views = (strided(body, dtype, element.records, offset, step) for offset, dtype in lengths)
        if all((view == view[0]).all() for view in views):
            return element.records * step
    end = 0
    for _ in range(element.records):
        end, _lengths = _measure_record(body, end, element, what)
    return end


def _measure_record(
    body: memoryview, offset: int, element: _Element, what: str
) -> tuple[int, list[tuple[int, np.dtype]]]:
    """Where the record at `offset` ends, and the offset and type of each list length in it."""
    lengths = []
    for item in element.properties:
        length = 1
        if item.length_dtype is not None:
            require_bytes(len(body), offset + item.length_dtype.itemsize, what)
            length = int(np.frombuffer(body, item.length_dtype, 1, offset)[0])
            if length < 0:
                raise InputError(f'the list {excerpt(item.name)} has a negative length')
            lengths.append((offset, item.length_dtype))
            offset += item.length_dtype.itemsize
        offset += length * item.dtype.itemsize
    require_bytes(len(body), offset, what)
    return offset, lengths
