"""Removes the files in /dev/shm that Fast DDS leaves behind when a process is killed."""

import fcntl
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_FOLDER = Path('/dev/shm')
# A segment or a port has a lock file, which its owner holds: exclusively, or shared with others.
_LOCK = re.compile(r'(fastdds|fastrtps)_\w+_[es]l')
_PORT = re.compile(r'(?:fastdds|fastrtps)_port(\d+)')
_LOOK_SECONDS = 0.02
_Identity = tuple[str, int | None]


@contextmanager
def removing_leftovers(mark: str, ports: range) -> Iterator[None]:
    """Of the processes that have the variable `mark`, as NAME=VALUE, and of the ports that they reserved.

    A segment's name says nothing of its owner, so that is noted while it lives.
    """
    earlier, own, ended = set(_names()), set[_Identity](), threading.Event()
    watcher = threading.Thread(target=_watch, args=(mark.encode(), own, ended), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        names = {name for name, inode in own if not _PORT.match(name) or (inode and inode == _inode(name))}
        # Whoever writes to a port that has gone makes it anew, with no lock.
        matches = map(_PORT.fullmatch, set(_names()) - earlier)
        for name in names | {each[0] for each in matches if each and int(each[1]) in ports}:
            _remove_unless_held(name)


def _names() -> list[str]:
    return os.listdir(_FOLDER) if _FOLDER.is_dir() else []


def _inode(name: str) -> int | None:
    """A port's name may pass to another program, which makes the file anew."""
    try:
        return (_FOLDER / name).stat().st_ino
    except OSError:
        return None


def _watch(mark: bytes, own: set[_Identity], ended: threading.Event) -> None:
    changes = [0, 0]  # Each is looked at twice, since a file is locked a moment after it is made.
    while _FOLDER.is_dir() and not ended.wait(_LOOK_SECONDS):
        changes = [*changes[-2:], _FOLDER.stat().st_mtime_ns]
        if len(set(changes)) > 1:
            for process in filter(str.isdigit, os.listdir('/proc')):
                with suppress(OSError):
                    if mark in Path('/proc', process, 'environ').read_bytes().split(b'\0'):
                        own.update(_owned_by(process))


def _owned_by(process: str) -> Iterator[_Identity]:
    for descriptor in os.scandir(f'/proc/{process}/fdinfo'):
        with suppress(OSError):
            link = f'/proc/{process}/fd/{descriptor.name}'
            path = Path(os.readlink(link))
            # Fast DDS also opens the lock files of others, to see whether they live.
            if (
                path.parent == _FOLDER
                and _LOCK.fullmatch(path.name)
                and 'FLOCK' in Path(descriptor).read_text()
            ):
                name = path.name[: -len('_el')]
                yield name, _inode(name)


def _remove_unless_held(name: str) -> None:
    with suppress(OSError), ExitStack() as held:
        for lock in (f'{name}_el', f'{name}_sl'):
            with suppress(FileNotFoundError):
                fcntl.flock(held.enter_context((_FOLDER / lock).open()), fcntl.LOCK_EX | fcntl.LOCK_NB)
        for each in (name, f'sem.{name}_mutex', f'{name}_el', f'{name}_sl'):
            (_FOLDER / each).unlink(missing_ok=True)
