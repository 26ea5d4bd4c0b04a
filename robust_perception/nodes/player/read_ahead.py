"""Reads a bag on a thread of its own, so that unpacking a chunk does not hold up the clock."""

import threading
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

_HELD_BYTES = 64 << 20
_HELD_MESSAGES = 5000
_PATIENCE_SECONDS = 0.5


class Outgoing(NamedTuple):
    time: int
    topic: str
    data: bytes


class ReadAhead:
    """A context manager. `take` raises what reading raised."""

    def __init__(self, messages: Iterable[Outgoing]) -> None:
        self.exhausted = False
        self._ready: deque[Outgoing] = deque()
        self._bytes, self._closed, self._finished = 0, False, False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._fill, args=[messages], daemon=True)

    def __enter__(self) -> 'ReadAhead':
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(_PATIENCE_SECONDS)

    def take(self, seconds: float) -> Outgoing | None:
        """None if no message came in this time, or the bag is `exhausted`."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready or self._finished, seconds)
            if self._ready:
                self._bytes -= len(self._ready[0].data)
                self._changed.notify_all()
                return self._ready.popleft()
            if self._failure:
                raise self._failure
            self.exhausted = self._finished
            return None

    def _fill(self, messages: Iterable[Outgoing]) -> None:
        try:
            for message in messages:
                with self._changed:
                    self._changed.wait_for(self._has_room)
                    if self._closed:
                        return
                    self._ready.append(message)
                    self._bytes += len(message.data)
                    self._changed.notify_all()
        except Exception as error:
            self._failure = error
        finally:
            with self._changed:
                self._finished = True
                self._changed.notify_all()

    def _has_room(self) -> bool:
        return self._closed or (self._bytes < _HELD_BYTES and len(self._ready) < _HELD_MESSAGES)
