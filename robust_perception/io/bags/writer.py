"""Writes a rosbag2 that every release since Humble plays: SQLite, with metadata of version 8."""

import os
import secrets
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Writer

from robust_perception.errors import InputError
from robust_perception.io.bags.folders import METADATA, is_storage_name
from robust_perception.io.bags.schemas import standard_types
from robust_perception.io.files import FilePath, naming_database_failures

_UNSET = QosTime(0, 0)
_DEPTH = 10


class _Database(Sqlite3Writer):
    """rosbags puts the path into a URI as it is, where a ?, # or % would lead elsewhere."""

    def __init__(self, path: Path, compression: Any) -> None:
        super().__init__(Path(quote(os.fsencode(path))), compression)


class _Writer(Writer):
    STORAGE_PLUGINS: ClassVar[Any] = {StoragePlugin.SQLITE3: _Database}  # type: ignore[misc]


class BagWriter:
    """A context manager. The bag appears, and replaces an older one, only if the block ends cleanly."""

    def __init__(self, folder: FilePath) -> None:
        self._folder = folder
        self._connections: dict[str, Any] = {}
        with naming_database_failures('write', self._folder):
            self._target = Path(os.path.realpath(folder))
            _require_replaceable(self._target)
        self._staging = self._target.with_name(f'.{secrets.token_hex(8)}.tmp')

    def __enter__(self) -> 'BagWriter':
        with naming_database_failures('write', self._folder):
            self._writer = _Writer(self._staging / 'bag', version=8)
            try:
                self._writer.open()
            except BaseException:
                shutil.rmtree(self._staging, ignore_errors=True)
                raise
        return self

    def write(self, topic: str, time: int, message: Any, latched: bool = False) -> None:
        """Times may come in any order. A topic's first message sets its type, and whether it is latched."""
        topic, kind, types = '/' + topic.lstrip('/'), message.__msgtype__, standard_types()
        with naming_database_failures('write', self._folder):
            if not 0 <= time < 2**63:
                raise InputError(f'the time {time} on {topic} is outside what a bag can hold')
            if topic not in self._connections:
                self._connections[topic] = self._writer.add_connection(
                    topic, kind, typestore=types, offered_qos_profiles=[_qos(latched)]
                )
            connection = self._connections[topic]
            if kind != connection.msgtype:
                raise InputError(f'{topic} is a {connection.msgtype}, not a {kind}')
            self._writer.write(connection, int(time), types.serialize_cdr(message, kind))

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                with naming_database_failures('write', self._folder):
                    self._writer.close()
                    self._move_into_place()
        finally:
            with suppress(sqlite3.Error):
                self._writer.abort()
            shutil.rmtree(self._staging, ignore_errors=True)

    def _move_into_place(self) -> None:
        _require_replaceable(self._target)
        older = self._staging / 'older'
        try:
            if self._target.exists():
                self._target.rename(older)
            self._writer.path.rename(self._target)
        except BaseException:
            if older.exists() and not self._target.exists():
                older.rename(self._target)
            raise


def _require_replaceable(folder: Path) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError('it is a file, and a bag is a folder')
    entries = sorted(folder.iterdir())
    for each in entries:
        name = each.name.removesuffix('-wal').removesuffix('-shm')  # Left by programs that read it.
        if each.is_dir() or not (name == METADATA or (is_storage_name(name) and '.bag' not in each.suffixes)):
            raise InputError(f'it holds {each.name}, which is no part of a bag, so it is not replaced')
    if entries and not (folder / METADATA).exists():
        raise InputError(f'it has no {METADATA}, so it is not replaced')
    if entries and b'rosbag2_bagfile_information' not in (folder / METADATA).read_bytes():
        raise InputError(f'its {METADATA} is not that of a bag, so it is not replaced')


def _qos(latched: bool) -> Qos:
    durability = QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE
    history, reliability, liveliness = QosHistory.KEEP_LAST, QosReliability.RELIABLE, QosLiveliness.AUTOMATIC
    return Qos(history, _DEPTH, reliability, durability, _UNSET, _UNSET, liveliness, _UNSET, False)
