"""Whole-file reads and writes whose failures name the file and the cause."""

import os
import secrets
import sqlite3
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import BinaryIO

from robust_perception.errors import InputError
from robust_perception.limits import check_count

FilePath = str | os.PathLike[str]
LONGEST_HEADER = 1 << 20

_held_back: ContextVar[list[tuple[Path, Path]] | None] = ContextVar('held_back', default=None)
_CAUSES = {
    'database is locked': 'another process is using it',
    'database disk image is malformed': 'it is damaged or cut short',
    'disk I/O error': 'disk I/O error, as on a full disk',
}


@contextmanager
def naming_failures(action: str, path: FilePath) -> Iterator[None]:
    """Turn what goes wrong inside into `InputError('cannot ACTION PATH: cause')`."""
    # Undecodable bytes in a name would make the message itself fail to print.
    name = os.fspath(path).encode(errors='backslashreplace').decode()
    if not name or '\0' in name:
        raise InputError(f'cannot {action} {name!r}: it is not a file name')
    try:
        yield
    except InputError as error:
        raise InputError(f'cannot {action} {name}: {error}') from None
    except OSError as error:
        raise InputError(f'cannot {action} {name}: {error.strerror or error}') from error
    except MemoryError:
        raise InputError(f'cannot {action} {name}: it does not fit in memory') from None


def real_folder(folder: str, prefix: str) -> Path:
    """Where the setting PREFIX_folder leads."""
    if not folder:
        raise InputError(f'{prefix}_folder is empty, which turns saving and loading off')
    return Path(os.path.realpath(os.path.expanduser(folder)))


def confined(folder: str, name: str, prefix: str) -> Path:
    """Where PREFIX_file leads, links followed. Any DDS peer can set it, so it must stay in the folder."""
    root = real_folder(folder, prefix)
    with naming_failures(f'use the {prefix}_file', name):
        path = Path(os.path.realpath(root / name))
        if root not in path.parents:
            raise InputError(f'it is not inside {prefix}_folder, {root}')
    return path


def read_bytes(
    path: FilePath, kind: str = 'bytes', check_header: Callable[[bytes], object] | None = None
) -> bytes:
    """The content of a regular, non-empty file. Call it inside `naming_failures`.

    `kind` names the limit on its size. `check_header` may refuse a long file by its start, before it is read.
    """
    status = os.stat(path)
    _require_regular_file(status.st_mode)
    if check_header and status.st_size > LONGEST_HEADER:
        check_header(read_start(path, LONGEST_HEADER))
    check_count('it', status.st_size, kind)
    return read_start(path, -1)


def read_start(path: FilePath, size: int) -> bytes:
    """As `read_bytes`, but at most `size` of them."""
    _require_regular_file(os.stat(path).st_mode)
    with open(path, 'rb') as stream:
        data = stream.read(size)
    if not data:
        raise InputError('the file is empty')
    if data.startswith(b'version https://git-lfs'):
        raise InputError('it is a Git LFS pointer: run `git lfs pull`')
    return data


def write_atomically(path: FilePath, data: bytes) -> None:
    with writing_atomically(path) as stream:
        stream.write(data)


@contextmanager
def writing_atomically(path: FilePath) -> Iterator[BinaryIO]:
    """Replace the file in one step: a reader, or a failure, finds the old content or the new."""
    with naming_failures('write', path):
        target = Path(os.path.realpath(path))  # Write through a link instead of replacing it.
        old_mode = target.stat().st_mode if target.exists() else None
        if old_mode is not None:
            _require_regular_file(old_mode)
        if not target.parent.is_dir():
            raise InputError(f'there is no folder {Path(path).parent}')
        # Not tempfile: its files are private to the owner, whatever the umask.
        temporary = target.with_name(f'.{secrets.token_hex(8)}.tmp')
        try:
            with open(temporary, 'xb') as stream:
                if old_mode is not None:
                    with suppress(PermissionError):  # FAT drives have no modes.
                        os.chmod(temporary, stat.S_IMODE(old_mode))
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if (held_back := _held_back.get()) is None:
                os.replace(temporary, target)
            else:
                held_back.append((temporary, target))
        except BaseException:
            with suppress(OSError):
                temporary.unlink()
            raise


@contextmanager
def replacing_together() -> Iterator[None]:
    """The files written inside appear once all are written, so a full disk leaves no mix of old and new."""
    held_back: list[tuple[Path, Path]] = []
    token = _held_back.set(held_back)
    try:
        yield
        for temporary, target in held_back:
            with naming_failures('write', target):
                os.replace(temporary, target)
    finally:
        _held_back.reset(token)
        for temporary, _ in held_back:
            with suppress(OSError):
                temporary.unlink()


def rename_aside(path: Path) -> Path:
    """To the first free NAME.1, NAME.2 and so on."""
    names = (Path(f'{path}.{number}') for number in count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _require_regular_file(mode: int) -> None:
    if stat.S_ISDIR(mode):
        raise InputError('it is a folder, not a file')
    if not stat.S_ISREG(mode):
        raise InputError('it is a pipe or a device, not a regular file')


@contextmanager
def naming_database_failures(action: str, path: FilePath) -> Iterator[None]:
    with naming_failures(action, path):
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(_CAUSES.get(str(error), str(error))) from None
