"""Spreading a kernel over the threads, where there is enough to do."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from robust_perception.compiled import in_chunks, threads

Result = TypeVar('Result')

# A few times what it takes to wake a thread.
_LEAST_NANOSECONDS = 200_000
_MOST_PARTS = 16
# Columns are shared out in whole cache lines, and not so few that reading the factor again costs more.
_LEAST_COLUMNS = 24


def by_rows(work: Callable[..., Result], count: int, nanoseconds: int, *arguments: Any) -> list[Result]:
    """The results of `work(*arguments, start, stop)` over `range(count)`, if a row takes about so long."""
    parts = min(count * nanoseconds // _LEAST_NANOSECONDS // 2 * 2, _MOST_PARTS)
    if not parts:
        return [work(*arguments, 0, count)]
    return in_chunks(partial(work, *arguments), count, -(-count // parts))


def by_columns(work: Callable[[int, int], None], count: int, nanoseconds: int) -> None:
    """The same for right-hand sides, which take a third more work when split, so only large ones are."""
    split = count * nanoseconds >= 10 * _LEAST_NANOSECONDS and threads() > 1
    in_chunks(work, count, _LEAST_COLUMNS if split else count)
