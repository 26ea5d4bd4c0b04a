"""Single keys from a terminal, without Enter."""

import os
import select
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def pressed_keys() -> Iterator[Callable[[], bytes] | None]:
    """A function that gives the keys pressed since its last call. None unless a terminal is ours to read."""
    if not _in_foreground():
        yield None
        return
    import termios
    import tty

    terminal = sys.stdin.fileno()
    before = termios.tcgetattr(terminal)
    tty.setcbreak(terminal)

    def read() -> bytes:
        waiting = _in_foreground() and select.select([terminal], [], [], 0)[0]
        return os.read(terminal, 64) if waiting else b''

    try:
        yield read
    finally:
        if _in_foreground():
            with suppress(termios.error):
                termios.tcsetattr(terminal, termios.TCSAFLUSH, before)


def _in_foreground() -> bool:
    """A background job that touches its terminal is suspended."""
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except (OSError, ValueError, AttributeError):
        return False
