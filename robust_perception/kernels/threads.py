"""How many threads one solve may use. Importing this is quick."""

import os
from contextvars import ContextVar

from robust_perception.settings import Declaration

THREADS = Declaration(0, 'The most threads that a solve uses. 0 takes one for each core.', high=1024)
_cap = 0
_own_cap = ContextVar('threads', default=0)


def limit_threads(count: int) -> None:
    """For the whole process. 0 lifts the cap."""
    global _cap
    _cap = count


def limit_own_threads(count: int) -> None:
    """For the solves that this thread begins, since nodes that share a process each have their own cap."""
    _own_cap.set(count)


def thread_count(cores: int) -> int:
    return min(_own_cap.get() or _cap or cores, cores)


def keep_blas_on_one_thread() -> None:
    """For a process of our own, before numpy loads.

    The kernels spread the work, and BLAS's own threads would spin beside them, outside the cap.
    """
    for name in ('OPENBLAS_NUM_THREADS', 'MKL_NUM_THREADS', 'OMP_NUM_THREADS'):
        os.environ[name] = '1'
