"""How the commands and the nodes look after their process's memory."""

import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None) if os.name == 'posix' else None
_GLIBC = _LIBC if hasattr(_LIBC, 'gnu_get_libc_version') else None
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# In bytes. Setting either threshold stops glibc from raising both, so they get the most that it would reach.
_LARGEST_ON_HEAP = 32 << 20
# Only the freeing of a block of over 64 kB shrinks a heap.
_SHRINKING_BLOCK = 100_000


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
    if _GLIBC:
        _GLIBC.malloc_trim(0)


def shrink_own_heap() -> None:
    """`release_free_memory` leaves the free top of a thread's heap, which only that thread can give back."""
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 0)
        bytearray(_SHRINKING_BLOCK)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_ON_HEAP)
