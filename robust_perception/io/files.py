"""Whole-file reads and writes whose failures name the file and the cause."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from robust_perception.errors import InputError

FilePath = str | os.PathLike[str]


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


def read_bytes(path: FilePath) -> bytes:
    """The content of a regular, non-empty file. Call it inside `naming_failures`."""
    _require_regular_file(os.stat(path).st_mode)
    data = Path(path).read_bytes()
    if not data:
        raise InputError('the file is empty')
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
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def _require_regular_file(mode: int) -> None:
    if stat.S_ISDIR(mode):
        raise InputError('it is a folder, not a file')
    if not stat.S_ISREG(mode):
        raise InputError('it is a pipe or a device, not a regular file')
