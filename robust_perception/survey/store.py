"""Finished work, kept in an SQLite file so that a survey resumes however it was interrupted."""

import hashlib
import json
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

from robust_perception.io.files import naming_database_failures

# Raise it when the layout changes, or what is stored would now come out otherwise.
VERSION = 1


class Store:
    """Maps all that a result depends on, as JSON, to some words and some numbers.

    A row counts only under the checksum that it was saved with, which SQLite itself does not check.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        with naming_database_failures('use', self.path):
            self._connect()
            try:
                usable = self._claim()
            except sqlite3.DatabaseError as error:
                self.close()
                if isinstance(error, sqlite3.OperationalError):
                    raise
                usable = False
            if not usable:
                self.close()
                old = path.replace(f'{path}.old')
                self.warnings.append(f'{path.name} is damaged or of another version, and is now {old.name}')
                self._connect()
                self._claim()

    def get(self, key: Any) -> tuple[str, np.ndarray] | None:
        name = _digest(json.dumps(key).encode())
        with naming_database_failures('use', self.path):
            found = self._database.execute('SELECT words, numbers, sum FROM work WHERE key = ?', [name])
            row = found.fetchone()
        well_formed = row is not None and all(isinstance(each, bytes) for each in row)
        if not well_formed or _digest(name, *row[:2]) != row[2]:
            return None
        return row[0].decode(), np.frombuffer(row[1], '<f8').copy()

    def put(self, key: Any, words: str, numbers: np.ndarray) -> None:
        row = _digest(json.dumps(key).encode()), words.encode(), np.asarray(numbers, '<f8').tobytes()
        with naming_database_failures('use', self.path):
            self._database.execute('REPLACE INTO work VALUES (?, ?, ?, ?)', [*row, _digest(*row)])

    def close(self) -> None:
        self._database.close()

    def _connect(self) -> None:
        self._database = sqlite3.connect(self.path.absolute(), timeout=0.2, isolation_level=None)

    def _claim(self) -> bool:
        """Lock the file until it is closed. False if its content is of no use."""
        execute = self._database.execute
        execute('PRAGMA locking_mode = EXCLUSIVE')
        execute('BEGIN EXCLUSIVE')
        if not execute('SELECT name FROM sqlite_master').fetchall():
            execute('CREATE TABLE work (key BLOB PRIMARY KEY, words BLOB, numbers BLOB, sum BLOB)')
            execute(f'PRAGMA user_version = {VERSION}')
        execute('COMMIT')
        version = execute('PRAGMA user_version').fetchone()[0]
        return bool(execute('PRAGMA quick_check').fetchone()[0] == 'ok' and version == VERSION)


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b''.join(parts)).digest()
