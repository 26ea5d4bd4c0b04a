"""SQLite's failures in the words of other files' failures."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures

_CAUSES = {
    'database is locked': 'another process is using it',
    'disk I/O error': 'disk I/O error, as on a full disk',
}


@contextmanager
def naming_database_failures(action: str, path: FilePath) -> Iterator[None]:
    with naming_failures(action, path):
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(_CAUSES.get(str(error), str(error))) from None
