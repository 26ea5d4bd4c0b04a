"""The folders that hold compiled kernels. One that is read-only is still read, and no failure is fatal."""

import hashlib
import logging
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from robust_perception.kernels.fingerprint import digest

PACKAGE = Path(__file__).resolve().parents[1]
LOG = logging.getLogger('robust_perception')
_CHECKSUM_BYTES = 32


@cache
def folders() -> list[Path]:
    """In order of preference. Never a shared one such as /tmp, since the files are code."""
    own = f'robust_perception-{digest(str(PACKAGE))}'
    if chosen := os.environ.get('NUMBA_CACHE_DIR'):
        return [Path(chosen, own)]
    of_user = Path(os.environ.get('XDG_CACHE_HOME') or os.path.expanduser('~/.cache'), own)
    return [PACKAGE / '__pycache__', *([of_user] if of_user.is_absolute() else [])]


def read(name: str) -> bytes | None:
    """None if it is missing or damaged, as after a power cut or while another process writes it."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:_CHECKSUM_BYTES] == hashlib.sha256(data := stored[_CHECKSUM_BYTES:]).digest():
                return data
    return None


def write(name: str, data: bytes, family: str, version: str) -> bool:
    """Whether it was stored. Files whose names begin with `family`, and lack `version`, are outdated."""
    for folder in folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for old in folder.glob(f'{family}*'):
                if version not in old.name:
                    old.unlink(missing_ok=True)
            (folder / name).write_bytes(hashlib.sha256(data).digest() + data)
        except OSError:
            continue
        return True
    return False


@cache
def say_once(message: str) -> None:
    LOG.warning(message)
