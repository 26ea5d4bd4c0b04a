"""How the commands and the nodes look after their process's memory."""

import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None) if os.name == 'posix' else None
_IS_GLIBC = hasattr(_LIBC, 'gnu_get_libc_version')
_M_ARENA_MAX = -8


@contextmanager
def importing() -> Iterator[None]:
    """Imports make no garbage, and much for the collector to search through, now and later."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def share_one_heap() -> None:
    """Before any thread starts. glibc would give each a heap, and keep each heap as large as its peak."""
    if _LIBC and _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    """By itself, glibc gives back only the end of a heap."""
    if _LIBC and _IS_GLIBC:
        _LIBC.malloc_trim(0)
