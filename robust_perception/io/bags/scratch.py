"""Temporary copies of the files that cannot be read where they lie."""

import math
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.io.bags.blocks import Source, opened
from robust_perception.io.bags.compression import STEP, ZSTD_MAGIC, Corrupt, inflate, stated_zstd_size
from robust_perception.io.bags.storage import Note
from robust_perception.limits import limit_on

_MOST_EXPANSION = 1000


class Scratch:
    """Keeps the latest copy only. A reader that has an earlier one open goes on reading it."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._copies: dict[Path, Path] = {}

    def readable(self, path: Path, note: Note) -> Path:
        if path in self._copies:
            return self._copies[path]
        log = Path(f'{path}-wal')
        with opened(path) as source:
            compressed = source.read(0, 4) == ZSTD_MAGIC
            if not compressed and not (log.is_file() and log.stat().st_size):
                return path
            self.close()
            try:
                self._folder = tempfile.TemporaryDirectory(prefix='robust_perception_')
                copy = Path(self._folder.name, 'copy')
                if compressed:
                    _unpack(source, copy, note)
                else:
                    _merge_log(path, log, copy, note)
            except OSError as error:
                self.close()
                raise NoRoom(
                    f'{path.name} needs a temporary copy, which failed: {error.strerror}. '
                    'Set TMPDIR to a folder with room for it'
                ) from None
        self._copies[path] = copy
        return copy

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()
        self._folder, self._copies = None, {}


class NoRoom(InputError):
    """A fault of this machine, not damage to the bag."""


def _unpack(source: Source, copy: Path, note: Note) -> None:
    most = max(limit_on('unpacked bytes'), _MOST_EXPANSION * source.size)
    too_much = InputError(f'its {source.size:,} bytes unpack to over {most:,}, which no recording does')
    if stated_zstd_size(source.read(0, STEP)) > most:
        raise too_much
    with open(copy, 'wb') as stream:
        try:
            for part in inflate('zstd', source.pieces(0, source.size), math.inf):
                stream.write(part)
                if stream.tell() > most:
                    raise too_much
        except EOFError:
            note(f'is cut short, and unpacks to {stream.tell()} bytes')
        except Corrupt:
            note(f'is corrupt: it unpacks to {stream.tell()} bytes, and those may have errors')


def _merge_log(path: Path, log: Path, copy: Path, note: Note) -> None:
    """A recorder that was killed leaves its last messages in SQLite's write-ahead log."""
    shutil.copyfile(path, copy)
    shutil.copyfile(log, f'{copy}-wal')
    try:
        with closing(sqlite3.connect(copy)) as database:
            database.execute('PRAGMA wal_checkpoint(TRUNCATE)')
        note(f'was not closed; the messages in {log.name} are read too')
    except (sqlite3.Error, UnicodeDecodeError):
        note(f'was not closed, and {log.name} cannot be read')
