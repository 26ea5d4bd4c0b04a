"""Walks a run of records, some of them chunks of further records, and finds its feet again after damage.

ROS 1 bags and MCAP files both have this form.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from robust_perception.io.bags.blocks import BlockStorage, Source
from robust_perception.io.bags.compression import Corrupt, inflated
from robust_perception.io.bags.storage import Stored
from robust_perception.limits import limit_on

MALFORMED = (Corrupt, struct.error, KeyError, ValueError, OverflowError)
_LONGEST_HEAD = 512


class Chunk(NamedTuple):
    compression: str  # Empty for none.
    size: int  # Unpacked, or 0 if unknown.
    checksum: int = 0


class Record(NamedTuple):
    kind: int
    body: int
    end: int
    detail: Any = None  # A Chunk, or what the format has read of the record already.


class ChunkStorage(BlockStorage):
    _compressed, _salvages = False, 0

    def parse_head(self, source: Source, offset: int) -> Record:
        """Raises one of MALFORMED unless a record begins here."""
        raise NotImplementedError

    def take(self, source: Source, record: Record) -> Stored | None:
        """Return a message, remember a channel, and ignore the rest."""
        raise NotImplementedError

    def landmark(self, chunks_only: bool) -> re.Pattern[bytes]:
        """What the beginning of a record looks like."""
        raise NotImplementedError

    def walk(
        self, source: Source, offset: int, end: int, inside: int | None = None
    ) -> Iterator[tuple[int, list[Stored]]]:
        """`inside` is the offset of the chunk that `source` was unpacked from."""
        record = self._head(source, offset)
        while offset < min(end, source.size):
            messages: list[Stored] = []
            following = record and self._head(source, record.end)
            if record and (following or record.end == source.size or self._is_whole(source, record, inside)):
                resume = record.end
                try:
                    messages = self._content(source, record, offset, inside)
                except MALFORMED as error:
                    cause = f' ({error})' if isinstance(error, Corrupt) else ''
                    self.note(f'has a corrupt record at byte {inside or offset}{cause}, which is skipped')
            else:
                resume, messages = self._salvage(source, record, offset, inside)
                following = self._head(source, resume)
            offset, record = resume, following
            yield offset, messages

    def _head(self, source: Source, offset: int) -> Record | None:
        try:
            record = self.parse_head(source, offset)
        except MALFORMED:
            return None
        if isinstance(record.detail, Chunk):
            self._compressed = bool(record.detail.compression)
        return record

    def _next_record(self, source: Source, offset: int, inside: int | None) -> int:
        """Compressed bytes quote parts of their records, which must not be taken for the real ones."""
        return source.find(self.landmark(self._compressed and inside is None), offset)

    def _is_whole(self, source: Source, record: Record, inside: int | None) -> bool:
        """For a record that no other follows.

        Unless the file ends there, the damage has probably reached into it, which only a chunk can disprove.
        """
        near_the_end = source.size - record.end < _LONGEST_HEAD
        if record.end > source.size or not (near_the_end or isinstance(record.detail, Chunk)):
            return False
        return self._next_record(source, record.body, inside) >= record.end  # Or else its length is false.

    def _content(self, source: Source, record: Record, offset: int, inside: int | None) -> list[Stored]:
        if not isinstance(chunk := record.detail, Chunk):
            return [message] if (message := self.take(source, record)) else []
        if inside is not None:
            raise Corrupt('a chunk within a chunk')
        if chunk.compression:
            data, whole = inflated(chunk.compression, source.pieces(record.body, record.end), chunk.size)
        else:
            data, whole = source.read(record.body, record.end - record.body), True
        if not whole:
            raise Corrupt('it unpacks to less than it should')
        if chunk.checksum and zlib.crc32(data) != chunk.checksum:
            raise Corrupt('its checksum is wrong')
        before, messages = self._salvages, self._unpacked(data, offset)
        if chunk.compression and self._salvages > before:  # One wrong byte is copied all over the rest.
            raise Corrupt('it unpacks to broken records')
        return messages

    def _unpacked(self, data: bytes, offset: int) -> list[Stored]:
        records = self.walk(Source(io.BytesIO(data)), 0, len(data), offset)
        most = limit_on('messages in a chunk')
        found = [each for _, messages in islice(records, most) for each in messages]
        if next(records, None):
            self.note(f'has a chunk of over {most:,} records at byte {offset}; the rest of it is skipped')
        return found

    def _salvage(
        self, source: Source, record: Record | None, offset: int, inside: int | None
    ) -> tuple[int, list[Stored]]:
        """Where to go on after a broken record, and the messages that it still holds."""
        self._salvages += 1
        chunk = record.detail if record and isinstance(record.detail, Chunk) and inside is None else None
        if record and chunk and not chunk.compression:
            if record.end <= source.size:
                self.note(f'is damaged at byte {offset}; what follows is read')
            return record.body, []  # Its records can be read where they lie.
        resume = self._next_record(source, record.body if record else offset + 1, inside)
        if inside is not None:
            self.note(f'has lost part of the chunk at byte {inside}')
        elif resume < source.size:
            self.note(f'is damaged from byte {offset} to {resume}; what follows is read')
        else:
            self.note(f'is cut short or damaged from byte {offset} on')
        if record and chunk:
            try:
                data, _ = inflated(chunk.compression, source.pieces(record.body, resume), chunk.size)
            except Corrupt:
                return resume, []
            return resume, self._unpacked(data, offset)
        return resume, []
