"""A file of records that grows by appending, and from which nothing is ever removed."""

import fcntl
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes, rename_aside, write_atomically
from robust_perception.io.graphs.loop_records import HEADER, Record, decode_records, encode_records


class Journal:
    """Begin with `read` or `set_aside`. Every failure is an InputError that names the file."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self._lock: ExitStack | None = None
        self._size: int | None = None
        """The length of the file's good part. None until it is known to be fit for appending."""

    def read(self) -> list[Record]:
        with naming_failures('resume from', self.path):
            self._claim()
            if not self.path.exists() or (self.path.is_file() and not self.path.stat().st_size):
                return []
            data = read_bytes(self.path)
            records, _ = decode_records(data)
        if data.startswith(HEADER) and data.endswith(b'\n'):
            self._size = len(data)
        return records

    def write(self, new: Sequence[Record], everything: Iterable[Record], durably: bool) -> None:
        """Append `new`, or write `everything` if the file is missing or torn. A failed call can be repeated.

        What is written survives the process. `durably` makes it survive a power cut too.
        """
        with naming_failures('write', self.path):
            if self._size is not None and self.path.exists() and self.path.stat().st_size >= self._size:
                self._size = self._append(encode_records(new), self._size, durably)
                return
        data = HEADER + encode_records(everything)
        write_atomically(self.path, data)
        self._size = len(data)

    def set_aside(self) -> Path | None:
        """Rename the file to the first free NAME.1, NAME.2 and so on, unless it holds nothing."""
        with naming_failures('set aside', self.path):
            self._claim()
            kept = None
            if self.path.exists() and self._size != len(HEADER):
                if not self.path.is_file():
                    raise InputError('it is not a regular file')
                kept = rename_aside(self.path)
        self._size = None
        return kept

    def owns(self, path: Path) -> bool:
        """Whether this is the file, its lock, or one that was set aside."""
        ending = path.suffix[1:]
        return path == self.path or (
            path.parent / path.stem == self.path and (ending == 'lock' or ending.isdigit())
        )

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = self._size = None

    def _append(self, data: bytes, size: int, durably: bool) -> int:
        with open(self.path, 'r+b') as stream:
            stream.truncate(size)  # A write to a full disk may have left half a line.
            stream.seek(size)
            stream.write(data)
            stream.flush()
            if durably:
                os.fsync(stream.fileno())
        return size + len(data)

    def _claim(self) -> None:
        """The lock is a file of its own, because the journal is renamed and replaced."""
        if self._lock:
            return
        if not self.path.parent.is_dir():
            raise InputError(f'there is no folder {self.path.parent}')
        with ExitStack() as stack:
            try:
                lock = stack.enter_context(open(f'{self.path}.lock', 'ab'))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError('another process is using it') from None
            self._lock = stack.pop_all()
