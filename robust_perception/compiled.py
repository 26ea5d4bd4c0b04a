"""Compiled kernels, and the threads that run them.

Kernels release the GIL and are spread over a thread pool. Numba's own `parallel=True` would
compile several times slower, and its fallback scheduler aborts when two threads call it at once.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from itertools import chain
from typing import Any, TypeVar, cast

import numba

from robust_perception.kernels.cache import KNOWN_NUMBA, KernelCache
from robust_perception.kernels.stock_cache import compile_with_stock_cache
from robust_perception.kernels.threads import thread_count

Function = TypeVar('Function', bound=Callable[..., Any])
Result = TypeVar('Result')


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model='numpy')
    if not KNOWN_NUMBA:
        return cast(Function, compile_with_stock_cache(function, **options))
    options.update(no_cfunc_wrapper=True)  # Not a documented option.
    compiled: Any = numba.njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function of arrays on its first call, with exact floating-point semantics."""
    return _compile(function)


def vectorised(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that its loops can use SIMD. NaN and infinity still hold."""
    return _compile(function, fastmath={'reassoc', 'contract', 'nsz', 'arcp'})


def inlined(function: Function) -> Function:
    """A kernel's helper, where a call's reference counting of arrays would cost more than its work."""
    return _compile(function, inline='always')


def threads() -> int:
    return thread_count(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@lru_cache(maxsize=4)
def _pool(most: int) -> ThreadPoolExecutor:
    """The threads that work beside the caller."""
    return ThreadPoolExecutor(most - 1, thread_name_prefix='kernel')


if hasattr(os, 'register_at_fork'):  # A forked child inherits the pool without its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_chunks(work: Callable[[int, int], Result], count: int, chunk: int) -> list[Result]:
    """Call `work(start, stop)` over `range(count)` in parallel.

    The chunks do not depend on the number of threads, so neither do the results.
    """
    if count <= chunk:
        return [work(0, count)]
    starts = range(0, count, chunk)
    waiting, results = iter(starts[1:]), {}

    def drain(taken: Iterable[int] = ()) -> None:
        for start in chain(taken, waiting):
            results[start] = work(start, min(start + chunk, count))

    # The caller works too, and never waits for a thread that has not begun, so calls may nest.
    most = threads()
    others = [_pool(most).submit(copy_context().run, drain) for _ in range(min(most, len(starts)) - 1)]
    try:
        drain(starts[:1])
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [results[start] for start in starts]


def ahead(job: Callable[[], Result]) -> Callable[[], Result]:
    """Begin a job on a spare thread. Call what this returns, once, for its result."""
    if (most := threads()) == 1:
        return job
    future = _pool(most).submit(copy_context().run, job)
    return lambda: job() if future.cancel() else future.result()


def together(*jobs: Callable[[], Result]) -> list[Result]:
    """The results of jobs run in parallel. Put the longest first, so that the others' threads can help it."""
    return in_chunks(lambda index, _: jobs[index](), len(jobs), 1)
