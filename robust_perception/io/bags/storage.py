"""What the files of a bag have in common, whatever their format.

rosbags decodes the messages, but not the files: its readers stop at damage, unpack without a limit, and
miss some sound files. In 0.11.9 those are MCAP with no message indexes, of ROS 1 messages, or unchunked and
out of time order; and SQLite with a definition marked `unknown`, or with ?, # or % in its path. Their memory
also grows with a ROS 1 bag's length, and with MCAP chunks that overlap in time. Ours take 1.4 to 3 times
their CPU time.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from robust_perception.io.bags.schemas import Schema

Note = Callable[[str], None]
"""Takes the rest of a sentence about damage, whose subject is the file."""

_TRANSIENT_LOCAL = re.compile(r'durability\W+(1|transient_local)\b', re.IGNORECASE)


class Channel(NamedTuple):
    topic: str
    schema: Schema
    latched: bool


class Stored(NamedTuple):
    time: int
    channel: int
    data: bytes
    row: int = 0  # In a database, which orders messages of the same time.


class Storage:
    """One file, surveyed. It is open only while it is read, since a bag may have thousands."""

    def __init__(self, note: Note) -> None:
        self.note = note
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        self.start, self.end = 2**64, 0

    def messages(self, path: Path, channels: Collection[int], since: int) -> Iterator[Stored]:
        """In time order. Some of those before `since` may be left out."""
        raise NotImplementedError

    def cover(self, start: int, end: int) -> None:
        self.start, self.end = min(self.start, start), max(self.end, end)


def offers_latching(profiles: str) -> bool:
    """From rosbag2's YAML of QoS profiles, which has numbers up to Iron and words since."""
    return bool(_TRANSIENT_LOCAL.search(profiles))


def text_of(data: bytes) -> str:
    return data.decode(errors='replace')
