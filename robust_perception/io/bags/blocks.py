"""Reads a file in time order, a block at a time. Blocks may overlap in time and lie in any order."""

import heapq
import io
import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from robust_perception.io.bags.compression import STEP
from robust_perception.io.bags.storage import Note, Storage, Stored

_BLOCK_BYTES = 1 << 20
_HELD_BYTES = 64 << 20
_BYTES_BESIDE_DATA = 200
_LONGEST_MATCH = 256


class Source:
    """A file or an unpacked chunk. No read goes past its end, whatever length is asked for."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.size = stream, stream.seek(0, io.SEEK_END)

    def read(self, offset: int, length: int) -> bytes:
        if offset >= self.size or length <= 0:
            return b''
        self._stream.seek(offset)
        return self._stream.read(min(length, self.size - offset))

    def pieces(self, offset: int, end: int) -> Iterator[bytes]:
        for at in range(offset, min(end, self.size), STEP):
            yield self.read(at, min(STEP, end - at))

    def find(self, pattern: re.Pattern[bytes], offset: int) -> int:
        """Where the pattern next occurs, or else the size."""
        for at in range(offset, self.size, STEP):
            if (match := pattern.search(self.read(at, STEP + _LONGEST_MATCH))) and match.start() < STEP:
                return at + match.start()
        return self.size


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    with open(path, 'rb') as stream:
        yield Source(stream)


class BlockStorage(Storage):
    """Keeps 40 bytes for each block, from the file's index or else from a pass over the file."""

    def __init__(self, note: Note) -> None:
        super().__init__(note)
        self._blocks = array('Q')

    def walk(self, source: Source, offset: int, end: int) -> Iterator[tuple[int, list[Stored]]]:
        """The messages of each record that begins in this range, after the offset of the next record."""
        raise NotImplementedError

    def add_block(self, offset: int, end: int, first: int, last: int, channels: Iterable[int]) -> None:
        self._blocks.extend((first, last, offset, end, _mask(channels)))
        self.cover(first, last)

    def end_blocks_at_the_next(self) -> None:
        """For an index that gives no lengths."""
        blocks = np.frombuffer(self._blocks, np.uint64).reshape(-1, 5)
        order = np.argsort(blocks[:, 2])
        blocks[order[:-1], 3] = blocks[order[1:], 2]

    def scan(self, source: Source, offset: int) -> None:
        """Forget what an index has said, and find the blocks by reading everything."""
        self._blocks, self.start, self.end = array('Q'), 2**64, 0
        self.counts.clear()
        times: list[int] = []
        channels: set[int] = set()
        size = 0
        for end, messages in self.walk(source, offset, source.size):
            times += (each.time for each in messages)
            channels.update(each.channel for each in messages)
            self.counts.update(each.channel for each in messages)
            size += _weight(messages)
            if max(size, end - offset) >= _BLOCK_BYTES:
                if times:
                    self.add_block(offset, end, min(times), max(times), channels)
                offset, times, channels, size = end, [], set(), 0
        if times:
            self.add_block(offset, source.size, min(times), max(times), channels)

    def messages(self, path: Path, channels: Collection[int], since: int) -> Iterator[Stored]:
        blocks = np.array(self._blocks, np.uint64).reshape(-1, 5)
        blocks = blocks[(blocks[:, 4] & np.uint64(_mask(channels)) != 0) & (blocks[:, 1] >= np.uint64(since))]
        with opened(path) as source:
            yield from _in_order(
                blocks[:, 0], lambda n: self._load(source, channels, *blocks[n, :4].tolist())
            )

    def _load(
        self, source: Source, channels: Collection[int], first: int, last: int, offset: int, end: int
    ) -> list[Stored]:
        found = []
        for _, messages in self.walk(source, offset, end):
            for each in messages:
                if each.channel not in self.channels:
                    self.note('has messages whose topic is lost; they are skipped')
                elif each.channel in channels:
                    time = min(max(each.time, first), last)
                    if time != each.time:
                        self.note('has messages whose times contradict its index; the index is believed')
                    found.append(each if time == each.time else each._replace(time=time))
        return sorted(found, key=lambda each: each.time)


def _weight(messages: list[Stored]) -> int:
    return sum(len(each.data) + _BYTES_BESIDE_DATA for each in messages)


def _mask(channels: Iterable[int]) -> int:
    """Tells which blocks cannot hold a channel."""
    return sum({1 << channel % 64 for channel in channels})


def _in_order(starts: np.ndarray, load: Callable[[int], list[Stored]]) -> Iterator[Stored]:
    """When too many blocks overlap, the one unused for longest is dropped, and loaded again in its turn."""
    order = np.argsort(starts, kind='stable')
    unopened = ((int(starts[block]), int(block), 0) for block in order)
    following = next(unopened, None)
    due: list[tuple[int, int, int]] = []
    held: dict[int, tuple[list[Stored], int]] = {}
    while due or following:
        if following and (not due or following < due[0]):
            (time, block, position), following = following, next(unopened, None)
        else:
            time, block, position = heapq.heappop(due)
        if block not in held:
            while sum(size for _, size in held.values()) > _HELD_BYTES and len(held) > 1:
                del held[next(iter(held))]
            messages = load(block)
            held[block] = messages, _weight(messages)
        messages, size = held.pop(block)
        if position < len(messages) and messages[position].time <= time:
            yield messages[position]
            position += 1
        if position < len(messages):
            held[block] = messages, size
            heapq.heappush(due, (messages[position].time, block, position))
