"""MCAP files, of the ros1 and ros2 profiles."""

import re
import struct
import zlib
from pathlib import Path

from robust_perception.io.bags.blocks import Source, opened
from robust_perception.io.bags.chunks import MALFORMED, Chunk, ChunkStorage, Record
from robust_perception.io.bags.compression import Corrupt
from robust_perception.io.bags.schemas import Schema, type_name
from robust_perception.io.bags.storage import Channel, Note, Stored, offers_latching, text_of

MAGIC = b'\x89MCAP0\r\n'
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_HEAD, _MESSAGE_HEAD, _CHUNK_HEAD = struct.Struct('<BQ'), struct.Struct('<H4xQ8x'), struct.Struct('<16xQII')
_FOOTER_RECORD = struct.Struct('<BQQ8xI8s')
_ANY_CHANNEL = range(64)
_LONGEST_RECORD, _LONGEST_NAME = 1 << 40, 64
_CHUNK_LANDMARK = rb'\x06.{4}\0{4}.{16}(?!\0{4})(.{4}\0{4}).{4}(?:\0{4}\1|\x04\0\0\0zstd|\x03\0\0\0lz4)'


class McapFile(ChunkStorage):
    def __init__(self, path: Path, note: Note) -> None:
        super().__init__(note)
        self._schemas: dict[int, tuple[str, str]] = {}
        with opened(path) as source:
            try:
                if self._read_summary(source):
                    return
            except MALFORMED:
                note('has no usable index, as when a recording is interrupted or a copy is cut short')
                self.channels.clear()
                self._schemas.clear()
            self.scan(source, len(MAGIC))

    def parse_head(self, source: Source, offset: int) -> Record:
        kind, length = _HEAD.unpack(source.read(offset, _HEAD.size))
        body = offset + _HEAD.size
        if not kind or length > _LONGEST_RECORD or (kind < 0x80 and length < 4):
            raise Corrupt
        if kind != _CHUNK:
            return Record(kind, body, body + length + (len(MAGIC) if kind == _FOOTER else 0))
        size, checksum, letters = _CHUNK_HEAD.unpack(source.read(body, _CHUNK_HEAD.size))
        records = body + _CHUNK_HEAD.size + letters + 8
        if letters > _LONGEST_NAME or records > body + length:
            raise Corrupt
        chunk = Chunk(text_of(source.read(body + _CHUNK_HEAD.size, letters)), size, checksum)
        return Record(kind, records, body + length, chunk)

    def take(self, source: Source, record: Record) -> Stored | None:
        if record.kind == _MESSAGE:
            data = record.body + _MESSAGE_HEAD.size
            channel, time = _MESSAGE_HEAD.unpack(
                source.read(record.body, min(data, record.end) - record.body)
            )
            return Stored(time, channel, source.read(data, record.end - data))
        if record.kind == _SCHEMA:
            fields = _Fields(source, record)
            (number,), name, _, definition = fields.numbers('H'), fields.text(), fields.text(), fields.text()
            self._schemas.setdefault(number, (type_name(name), definition))
        elif record.kind == _CHANNEL:
            fields = _Fields(source, record)
            (number, schema), topic, encoding = fields.numbers('HH'), fields.text(), fields.text()
            extras = fields.texts()
            latched = extras.get('latching') in ('1', 'true')
            latched |= offers_latching(extras.get('offered_qos_profiles', ''))
            name, definition = self._schemas[schema] if schema else ('', '')
            self.channels.setdefault(number, Channel(topic, Schema(name, encoding, definition), latched))
        return None

    def landmark(self, chunks_only: bool) -> re.Pattern[bytes]:
        """A chunk, or a message of a known channel that starts as CDR does."""
        if chunks_only:
            return re.compile(_CHUNK_LANDMARK, re.DOTALL)
        known = b'|'.join(re.escape(struct.pack('<H', number)) for number in self.channels) or b'(?!)'
        return re.compile(_CHUNK_LANDMARK + rb'|\x05.{4}\0{4}(?:%b).{20}\0\x01\0[\0-\x03]' % known, re.DOTALL)

    def _read_summary(self, source: Source) -> bool:
        """False if the file is sound, but was written without a full index."""
        footer = max(source.size - _FOOTER_RECORD.size, 0)
        kind, _, offset, checksum, magic = _FOOTER_RECORD.unpack(source.read(footer, _FOOTER_RECORD.size))
        if kind != _FOOTER or magic != MAGIC or offset > footer:
            raise Corrupt
        if not offset:
            return False
        found = 0
        for piece in source.pieces(offset, source.size - len(MAGIC) - 4):
            found = zlib.crc32(piece, found)
        if checksum not in (0, found):
            raise Corrupt
        return self._read_index(source, offset, footer)

    def _read_index(self, source: Source, summary: int, footer: int) -> bool:
        offset, chunks, stated_chunks, stated_start, timeless = summary, 0, None, None, []
        while offset < footer:
            record = self.parse_head(source, offset)
            fields, offset = _Fields(source, record), record.end
            if offset > footer:
                raise Corrupt
            if record.kind == _CHUNK_INDEX:
                first, last, position, length = fields.numbers('QQQQ')
                if first > last or position + length > summary:
                    raise Corrupt
                channels = [channel for channel, _ in struct.iter_unpack('<HQ', fields.block())]
                if channels or last:
                    self.add_block(position, position + length, first, last, channels or _ANY_CHANNEL)
                else:
                    timeless.append((position, position + length))
                chunks += 1
            elif record.kind == _STATISTICS:
                stated_chunks, stated_start = fields.numbers('22xIQ8x')
                self.counts.update(dict(struct.iter_unpack('<HQ', fields.block())))
            elif record.kind != _CHANNEL or self._schemas:
                self.take(source, record)
        if stated_start == 0:  # Otherwise these chunks hold only definitions.
            for position, end in timeless:
                self.add_block(position, end, 0, 0, _ANY_CHANNEL)
        described = set() < set(self.counts) <= set(self.channels)
        return described and chunks == stated_chunks and self.start <= self.end


class _Fields:
    """Reads a record's fields in turn."""

    def __init__(self, source: Source, record: Record) -> None:
        self._source, self._offset, self._end = source, record.body, record.end

    def numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(f'<{layout}', self._next(struct.calcsize(f'<{layout}')))

    def block(self) -> bytes:
        return self._next(*self.numbers('I'))

    def text(self) -> str:
        return text_of(self.block())

    def texts(self) -> dict[str, str]:
        end, pairs = self.numbers('I')[0] + self._offset, {}
        while self._offset < end:
            key = self.text()
            pairs[key] = self.text()
        return pairs

    def _next(self, length: int) -> bytes:
        self._offset += length
        if self._offset > self._end:
            raise Corrupt('a field runs past its end')
        return self._source.read(self._offset - length, length)
