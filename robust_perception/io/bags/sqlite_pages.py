"""Reads a damaged rosbag2 database page by page.

SQLite refuses a file that is cut short, and cannot reach the rows below a lost page of its tree. But each
leaf page stands alone, and the types in a row tell its table.
"""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from robust_perception.io.bags.blocks import BlockStorage, Source, opened
from robust_perception.io.bags.schemas import Schema, type_name
from robust_perception.io.bags.storage import Channel, Note, Stored, offers_latching, text_of

_TABLE_LEAF = b'\x0d'
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_PAGE_SIZES, _USUAL_PAGE_SIZE = [2**power for power in range(9, 17)], 4096
_DEFINITION_ENCODINGS = ('ros2msg', 'ros2idl', 'unknown', '')


def page_size(header: bytes) -> int:
    stated = int.from_bytes(header[16:18], 'big')
    return 65536 if stated == 1 else stated if stated in _PAGE_SIZES else _USUAL_PAGE_SIZE


def channel_of(row: Sequence[str], definitions: dict[str, str]) -> Channel:
    """From a row of the table `topics` without its id. The oldest have no QoS."""
    name, kind, encoding, *rest = row
    schema = Schema(type_name(kind), encoding, definitions.get(kind, ''))
    return Channel(name, schema, bool(rest) and offers_latching(rest[0]))


class SqlitePages(BlockStorage):
    def __init__(self, path: Path, note: Note) -> None:
        super().__init__(note)
        self._topics: dict[int, list[str]] = {}
        self._definitions: dict[str, str] = {}
        with opened(path) as source:
            self._page = page_size(source.read(0, 18))
            self.scan(source, self._page)  # The first page lists only the tables.
        self.channels = {number: channel_of(row, self._definitions) for number, row in self._topics.items()}

    def walk(self, source: Source, offset: int, end: int) -> Iterator[tuple[int, list[Stored]]]:
        for start in range(offset, end, self._page):
            if source.read(start, 1) != _TABLE_LEAF:
                continue
            page, messages = source.read(start, self._page), []
            for cell in range(min(int.from_bytes(page[3:5], 'big'), len(page) // 2)):
                try:
                    number, payload = self._cell(source, page, *struct.unpack_from('>H', page, 8 + 2 * cell))
                    messages += self._take(number, _values(payload)[1:])
                except (IndexError, ValueError, struct.error):
                    self.note('has rows that are incomplete; they are skipped')
            yield start + self._page, messages

    def _take(self, number: int, values: list[Any]) -> list[Stored]:
        kinds = [type(value) for value in values]
        if kinds == [int, int, bytes] and values[1] >= 0:
            return [Stored(values[1], values[0], values[2], number)]
        if len(values) >= 3 and set(kinds) == {str}:
            if values[1] in _DEFINITION_ENCODINGS:
                self._definitions.setdefault(values[0], values[2])
            else:
                self._topics.setdefault(number, values)
        return []

    def _cell(self, source: Source, page: bytes, offset: int) -> tuple[int, bytes]:
        """A row's id and bytes. What its page cannot hold lies in a chain of others."""
        size, offset = _varint(page, offset)
        number, offset = _varint(page, offset)
        most, least = self._page - 35, (self._page - 12) * 32 // 255 - 23
        local = size if size <= most else least + (size - least) % (self._page - 4)
        local = local if local <= most else least
        parts, link = [page[offset : offset + local]], page[offset + local : offset + local + 4]
        missing, seen = size - len(parts[0]), set()
        while missing:
            following = int.from_bytes(link, 'big')
            if len(link) < 4 or following < 2 or following in seen:
                raise ValueError
            seen.add(following)
            wanted = min(missing + 4, self._page)
            overflow = source.read((following - 1) * self._page, wanted)
            if len(overflow) < wanted:
                raise ValueError
            link, missing = overflow[:4], missing - wanted + 4
            parts.append(overflow[4:])
        return number, b''.join(parts)


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    value = 0
    for at in range(offset, offset + 8):
        value = value << 7 | data[at] & 0x7F
        if data[at] < 0x80:
            return value, at + 1
    return value << 8 | data[offset + 8], offset + 9


def _values(payload: bytes) -> list[Any]:
    header, cursor = _varint(payload, 0)
    values: list[Any] = []
    offset = header
    while cursor < header:
        code, cursor = _varint(payload, cursor)
        length = (code - 12) // 2 if code >= 12 else _INTEGER_BYTES.get(code, 0)
        data, offset = payload[offset : offset + length], offset + length
        if code >= 12:
            values.append(text_of(data) if code % 2 else data)
        else:
            values.append(int.from_bytes(data, 'big', signed=True) if length else {8: 0, 9: 1}.get(code))
    if offset != len(payload):
        raise ValueError
    return values
