"""How a long search tells of itself."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from robust_perception.errors import InputError

Report = Callable[[float, str], object]
"""Takes the share of its first gap that a search has closed, from 0 to 1, and a phrase for a person."""

_QUIET_SECONDS = 2.0


def silent(share: float, phrase: str) -> None:
    """Reports to no one."""


@contextmanager
def reporting(progress: Any, method: str) -> Iterator[Report]:
    """For True, a bar on standard error once a search has taken a while. A function is used as it is."""
    if not (callable(progress) or isinstance(progress, bool)):
        raise InputError(f'progress must be True, False or a function of share and phrase, not {progress!r}')
    if progress is not True or sys.stderr is None:
        yield progress if callable(progress) else silent
        return
    bars: list[tqdm] = []

    def draw(share: float, phrase: str) -> None:
        if not bars:  # Most fits never report, and should not pay for a bar.
            bars.append(_bar(method))
        bars[0].set_postfix_str(phrase, refresh=False)
        bars[0].update(share - bars[0].n)

    try:
        yield draw
    finally:
        for bar in bars:
            bar.close()


def redraw_seconds() -> float:
    """Between reports of progress. A terminal redraws one line, while a log keeps every one."""
    return 0.2 if sys.stderr.isatty() else 5.0


def _bar(method: str) -> tqdm:
    return tqdm(
        desc=method,
        total=1,
        delay=_QUIET_SECONDS,
        miniters=0,
        mininterval=redraw_seconds(),
        bar_format='{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}',
    )
