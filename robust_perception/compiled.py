"""Compiled kernels, and the threads that run them.

Kernels release the GIL and are spread over a thread pool. Numba's own `parallel=True` would
compile several times slower, and its fallback scheduler aborts when two threads call it at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar('Function', bound=Callable[..., Any])
Result = TypeVar('Result')


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model='numpy')
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable: compile in every process.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function of arrays on its first call, with exact floating-point semantics."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """A kernel's helper, where a call's reference counting of arrays would cost more than its work."""
    return _compile(function, inline='always')


@cache
def _pool() -> ThreadPoolExecutor:
    threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return ThreadPoolExecutor(threads, thread_name_prefix='kernel')


if hasattr(os, 'register_at_fork'):  # A forked child inherits the pool without its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_chunks(work: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
    """Call `work(start, stop)` over `range(count)` in parallel. `work` must not call this again.

    The chunks do not depend on the number of threads, so neither do the results.
    """
    if count <= chunk:
        return [work(0, count)]
    return list(_pool().map(lambda start: work(start, min(start + chunk, count)), range(0, count, chunk)))
