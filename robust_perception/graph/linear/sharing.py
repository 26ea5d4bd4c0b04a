"""Spreading a kernel over the threads, where there is enough to do."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from robust_perception.compiled import in_chunks

Result = TypeVar('Result')

# A few times what it takes to wake a thread.
_LEAST_NANOSECONDS = 200_000
_MOST_PARTS = 16


def by_rows(work: Callable[..., Result], count: int, nanoseconds: int, *arguments: Any) -> list[Result]:
    """The results of `work(*arguments, start, stop)` over `range(count)`, if a row takes about so long."""
    parts = min(count * nanoseconds // _LEAST_NANOSECONDS // 2 * 2, _MOST_PARTS)
    if not parts:
        return [work(*arguments, 0, count)]
    return in_chunks(partial(work, *arguments), count, -(-count // parts))
