"""The ROS 1 bag format, version 2.0."""

import re
import struct
from pathlib import Path

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.blocks import Source, opened
from robust_perception.io.bags.chunks import MALFORMED, Chunk, ChunkStorage, Record
from robust_perception.io.bags.compression import Corrupt
from robust_perception.io.bags.schemas import Schema, type_name
from robust_perception.io.bags.storage import Channel, Note, Stored, text_of

MAGIC = b'#ROSBAG V2.0\n'
_MESSAGE, _BAG_HEADER, _CHUNK, _CHUNK_INFO, _CONNECTION = 2, 3, 5, 6, 7
_LONGEST_HEADER = 1 << 16
# A header's length, then any field that a chunk, a message or a connection may list first.
_LANDMARK = re.compile(
    rb'[\x26-\xff]\0\0\0'
    rb'(?:\x04\0\0\0op=[\x02\x05\x07]|\x09\0\0\0(?:conn|size)=|\x0d\0\0\0time=|[\x0f\x10]\0\0\0compression=)'
    rb'|[\x1f-\x25]\0\0\0(?:\x04\0\0\0op=\x07|\x09\0\0\0conn=.{4}\x04\0\0\0op=\x07)',
    re.DOTALL,
)
_CHUNK_LANDMARK = re.compile(
    rb'[\x28\x29]\0\0\0(?:\x04\0\0\0op=\x05|\x09\0\0\0size=|[\x0f\x10]\0\0\0compression=)'
)


class Ros1File(ChunkStorage):
    def __init__(self, path: Path, note: Note) -> None:
        super().__init__(note)
        with opened(path) as source:
            try:
                self._read_index(source)
            except MALFORMED:
                note('has no usable index, as when a recording is interrupted or a copy is cut short')
                self.channels.clear()
                self.scan(source, len(MAGIC))

    def parse_head(self, source: Source, offset: int) -> Record:
        length = _number(source.read(offset, 4))
        if length > _LONGEST_HEADER:
            raise Corrupt
        head = source.read(offset + 4, length + 4)
        fields, body = _fields(head[:length]), offset + length + 8
        (kind,), end = fields[b'op'], body + _number(head[length:])
        if kind != _CHUNK:
            return Record(kind, body, end, fields)
        compression = text_of(fields[b'compression'])
        chunk = Chunk('' if compression == 'none' else compression, _number(fields[b'size']))
        # The recorder writes a chunk's lengths when it closes it.
        return Record(kind, body, source.size + 1 if end == body and chunk.compression else end, chunk)

    def take(self, source: Source, record: Record) -> Stored | None:
        if record.kind not in (_MESSAGE, _CONNECTION):
            return None
        channel, data = _number(record.detail[b'conn']), source.read(record.body, record.end - record.body)
        if record.kind == _MESSAGE:
            return Stored(_time(record.detail[b'time']), channel, data)
        if channel not in self.channels:
            fields = _fields(data)
            definition = text_of(fields.get(b'message_definition', b''))
            schema = Schema(type_name(text_of(fields[b'type'])), 'ros1', definition)
            latched = fields.get(b'latching') == b'1'
            self.channels[channel] = Channel(text_of(record.detail[b'topic']), schema, latched)
        return None

    def landmark(self, chunks_only: bool) -> re.Pattern[bytes]:
        return _CHUNK_LANDMARK if chunks_only else _LANDMARK

    def _read_index(self, source: Source) -> None:
        header = self.parse_head(source, len(MAGIC))
        if header.kind != _BAG_HEADER:
            raise Corrupt
        (index,) = (offset,) = struct.unpack('<Q', header.detail[b'index_pos'])
        if not header.end <= index <= source.size:
            raise Corrupt
        for _ in range(_number(header.detail[b'conn_count'])):
            record = self._indexed(source, offset, _CONNECTION)
            self.take(source, record)
            offset = record.end
        for _ in range(_number(header.detail[b'chunk_count'])):
            record = self._indexed(source, offset, _CHUNK_INFO)
            counts = dict(struct.iter_unpack('<II', source.read(record.body, record.end - record.body)))
            (position,) = struct.unpack('<Q', record.detail[b'chunk_pos'])
            first, last = _time(record.detail[b'start_time']), _time(record.detail[b'end_time'])
            if counts:
                if not (
                    header.end <= position < index and first <= last and counts.keys() <= set(self.channels)
                ):
                    raise Corrupt
                self.add_block(position, index, first, last, counts)
                self.counts.update(counts)
            offset = record.end
        if offset != source.size and not self.counts:
            raise Corrupt
        self.end_blocks_at_the_next()

    def _indexed(self, source: Source, offset: int, kind: int) -> Record:
        record = self.parse_head(source, offset)
        if record.kind != kind or record.end > source.size:
            raise Corrupt
        return record


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        end = offset + 4 + _number(data[offset : offset + 4])
        name, equals, value = data[offset + 4 : end].partition(b'=')
        if not equals or end > len(data):
            raise Corrupt('a field is malformed')
        fields[name], offset = value, end
    return fields


def _number(data: bytes) -> int:
    return struct.unpack('<I', data)[0]


def _time(data: bytes) -> int:
    seconds, nanoseconds = struct.unpack('<II', data)
    return seconds * SECOND + nanoseconds
