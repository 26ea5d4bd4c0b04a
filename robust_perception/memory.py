"""How the commands and the nodes look after their process's memory."""

import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_MALLOC_TRIM = getattr(ctypes.CDLL(None), 'malloc_trim', None) if os.name == 'posix' else None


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


def release_free_memory() -> None:
    """glibc keeps what each thread has freed, so a node would stay as large as all its peaks together."""
    if _MALLOC_TRIM:
        _MALLOC_TRIM(0)
