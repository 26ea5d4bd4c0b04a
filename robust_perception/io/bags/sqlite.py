"""rosbag2's SQLite files, of every schema version."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from robust_perception.io.bags.blocks import opened
from robust_perception.io.bags.sqlite_pages import SqlitePages, channel_of, page_size
from robust_perception.io.bags.storage import Note, Storage, Stored, text_of

MAGIC = b'SQLite format 3\0'
# SQLite's complaint about a corrupt table may itself be undecodable.
_FAILURES = (sqlite3.Error, UnicodeDecodeError, MemoryError)


def open_database(path: Path, note: Note) -> Storage:
    with opened(path) as source:
        header, size = source.read(0, 100), source.size
    stated = int.from_bytes(header[28:32], 'big') * page_size(header)
    if size < max(stated, 100):
        note(f'is cut short at byte {size}')
    elif stated and size > stated:
        note('was not closed, as when a recording is interrupted')
    else:
        try:
            return SqliteFile(path, note)
        except _FAILURES as error:
            note(f'is damaged or is no recording ({error})')
    return SqlitePages(path, note)


class SqliteFile(Storage):
    def __init__(self, path: Path, note: Note) -> None:
        super().__init__(note)
        self._pages: SqlitePages | None = None
        with closing(_connect(path)) as database:
            definitions = {}
            if database.execute('PRAGMA table_info(message_definitions)').fetchall():
                query = 'SELECT topic_type, encoded_message_definition FROM message_definitions'
                definitions = {kind: str(text) for kind, text in database.execute(query)}
            for number, *row in database.execute('SELECT * FROM topics'):
                _require(len(row) >= 3)
                self.channels[number] = channel_of([str(value) for value in row], definitions)
            query = (
                'SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages GROUP BY topic_id'
            )
            for number, count, first, last in database.execute(query):
                _require(number in self.channels and isinstance(first, int) and isinstance(last, int))
                self.counts[number] = count
                self.cover(first, last)

    def messages(self, path: Path, channels: Collection[int], since: int) -> Iterator[Stored]:
        reached = -(2**63), 0
        if not self._pages:
            try:
                for message in self._select(path, channels, since):
                    _require(isinstance(message.time, int) and isinstance(message.data, bytes))
                    _require(reached < (message.time, message.row) and message.time <= self.end)
                    reached = message.time, message.row
                    yield message
                return
            except _FAILURES as error:
                self.note(f'is damaged ({error}); what is left of it is read')
                self._pages = SqlitePages(path, self.note)
        left = self._pages.messages(path, channels, since)
        yield from (each for each in left if (each.time, each.row) > reached)

    def _select(self, path: Path, channels: Collection[int], since: int) -> Iterator[Stored]:
        listed = ', '.join(str(int(number)) for number in channels)
        query = f'SELECT timestamp, topic_id, data, id FROM messages WHERE topic_id IN ({listed})'
        missing = sum(self.counts[number] for number in channels)
        with closing(_connect(path)) as database:
            for row in database.execute(f'{query} AND timestamp >= ? ORDER BY timestamp, id', [since]):
                missing -= 1
                yield Stored(*row)
        _require(not missing or since > self.start)


def _connect(path: Path) -> sqlite3.Connection:
    """Immutable, so that SQLite leaves no lock or journal beside the file."""
    address = f'{path.absolute().as_uri()}?mode=ro&immutable=1'
    database = sqlite3.connect(address, uri=True, check_same_thread=False)
    database.text_factory = text_of
    return database


def _require(sound: bool) -> None:
    if not sound:
        raise sqlite3.DatabaseError('its tables contradict each other')
