"""The vertices and faces of a PLY file: ascii, or binary in either byte order."""

from collections.abc import Iterator
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.records import find_fields, require_bytes, require_only_filler, stack_axes, strided
from robust_perception.io.text import counted_lines, excerpt, header_lines, parse_count, parse_rows, to_narrow
from robust_perception.limits import check_count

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
_CORNER_LISTS = ('vertex_indices', 'vertex_index')


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None = None  # Set for a list.


class _Element(NamedTuple):
    name: str
    records: int
    properties: list[_Property]


class _Text:
    def __init__(self, body: memoryview, elements: list[_Element]) -> None:
        *starts, declared = accumulate((element.records for element in elements), initial=0)
        self._lines = counted_lines(body, declared, 'rows')
        self._starts = dict(zip(map(id, elements), starts, strict=True))

    def columns(self, element: _Element, wanted: list[int]) -> np.ndarray:
        return parse_rows(self._rows(element), element.records, len(element.properties), wanted)

    def lists(self, element: _Element, wanted: int) -> Iterator[list[int]]:
        for row in self._rows(element):
            words = iter(row.split())
            try:
                for item in element.properties[: wanted + 1]:
                    length = 1 if item.length_dtype is None else int(next(words))
                    values = [next(words) for _ in range(length)]
                yield [int(value) for value in values]
            except (ValueError, StopIteration):
                raise InputError(f'the {element.name} {excerpt(row)} is malformed') from None

    def _rows(self, element: _Element) -> Iterator[str]:
        start = self._starts[id(element)]
        return islice(self._lines.rows(), start, start + element.records)


class _Binary:
    def __init__(self, body: memoryview, elements: list[_Element]) -> None:
        self._bodies = {}
        for element in elements:
            self._bodies[id(element)] = body
            body = body[_measure_element(body, element) :]
        require_only_filler(body)

    def columns(self, element: _Element, wanted: list[int]) -> np.ndarray:
        body, types = self._bodies[id(element)], [item.dtype for item in element.properties]
        *offsets, step = accumulate((dtype.itemsize for dtype in types), initial=0)
        return stack_axes(
            [strided(body, types[each], element.records, offsets[each], step) for each in wanted]
        )

    def lists(self, element: _Element, wanted: int) -> Iterator[list[int]]:
        body, end = self._bodies[id(element)], 0
        rank = sum(item.length_dtype is not None for item in element.properties[:wanted])
        for _ in range(element.records):
            end, lists = _measure_record(body, end, element, element.name)
            offset, length_dtype, length = lists[rank]
            yield np.frombuffer(
                body, element.properties[wanted].dtype, length, offset + length_dtype.itemsize
            ).tolist()


def parse_ply(data: bytes) -> np.ndarray:
    return _vertices(*_opened(data))


def parse_ply_mesh(data: bytes) -> tuple[np.ndarray, list[list[int]]]:
    """The vertices, and for each face the numbers of its own."""
    body, elements = _opened(data)
    polygons = (
        body.lists(element, index)
        for element in elements
        for index, item in enumerate(element.properties)
        if element.name == 'face' and element.records and item.name in _CORNER_LISTS
        if item.length_dtype is not None and item.dtype.kind != 'f'
    )
    return _vertices(body, elements), list(next(polygons, ()))


def _opened(data: bytes) -> tuple[_Text | _Binary, list[_Element]]:
    storage, elements, body = parse_ply_header(data)
    if not any(element.name == 'vertex' for element in elements):
        raise InputError('there is no vertex element')
    stored = [element for element in elements if element.properties and element.records]
    return (_Text if storage == 'ascii' else _Binary)(body, stored), elements


def _vertices(body: _Text | _Binary, elements: list[_Element]) -> np.ndarray:
    vertices = next(element for element in elements if element.name == 'vertex')
    axes = find_fields([item.name for item in vertices.properties])
    if any(item.length_dtype is not None for item in vertices.properties):
        raise InputError('vertices with a list property are not supported: export them without it')
    return body.columns(vertices, axes) if vertices.records else np.empty((0, 3))


def parse_ply_header(data: bytes) -> tuple[str, list[_Element], memoryview]:
    data = to_narrow(data)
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
                check_count('its header', elements[-1].records * (name == 'vertex'), 'points')
            case ['property', 'list', length, kind, name] if elements and dtype(length).kind != 'f':
                elements[-1].properties.append(_Property(name, dtype(kind), dtype(length)))
            case ['property', kind, name] if elements:
                elements[-1].properties.append(_Property(name, dtype(kind)))
            case ['end_header']:
                return storage, elements, memoryview(data)[end:]
            case _:
                raise InputError(f'the header line {excerpt(" ".join(words))} is malformed or out of place')
    raise InputError('the header is truncated: there is no end_header line')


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
        views = (strided(body, dtype, element.records, offset, step) for offset, dtype, _ in lengths)
        if all((view == view[0]).all() for view in views):
            return element.records * step
    end = 0
    for _ in range(element.records):
        end, _lengths = _measure_record(body, end, element, what)
    return end


def _measure_record(
    body: memoryview, offset: int, element: _Element, what: str
) -> tuple[int, list[tuple[int, np.dtype, int]]]:
    """Where the record at `offset` ends, and the offset, type and value of each list length in it."""
    lengths = []
    for item in element.properties:
        length = 1
        if item.length_dtype is not None:
            require_bytes(len(body), offset + item.length_dtype.itemsize, what)
            length = int(np.frombuffer(body, item.length_dtype, 1, offset)[0])
            if length < 0:
                raise InputError(f'the list {excerpt(item.name)} has a negative length')
            lengths.append((offset, item.length_dtype, length))
            offset += item.length_dtype.itemsize
        offset += length * item.dtype.itemsize
    require_bytes(len(body), offset, what)
    return offset, lengths
