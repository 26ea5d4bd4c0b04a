"""Flow control for a reliable publisher."""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.serialization import serialize_message

# A faster burst overflows a subscriber's socket, and DDS takes many seconds to repair that.
_MESSAGES_A_SECOND, _BURST_SECONDS = 5000, 0.01
_LONGEST_REST_SECONDS = 0.1
_AT_ONCE = Duration(nanoseconds=1000)


class Window:
    """Publishes at a pace. When a history that keeps all is full, every subscriber has to catch up."""

    def __init__(self, publisher: Any, bytes_a_second: float = math.inf) -> None:
        self.is_full = False
        self._publisher, self._bytes_a_second = publisher, bytes_a_second
        self._is_owed, self._free_at = False, -math.inf

    @property
    def rest(self) -> float:
        """Seconds until it is worth offering, or asking for acknowledgements, again."""
        return min(max(abs(time.monotonic() - self._free_at), _BURST_SECONDS / 2), _LONGEST_REST_SECONDS)

    def expect_acknowledgement(self) -> None:
        self._is_owed = True

    def is_acknowledged(self) -> bool:
        """Asking also makes current Fast DDS repair losses, which by itself it does only every 3 s."""
        if self._is_owed and self._publisher.wait_for_all_acked(_AT_ONCE):
            self._is_owed = self.is_full = False
        return not self._is_owed

    def offer(self, build: Callable[[], Any]) -> bool:
        """Whether the message went out."""
        now = time.monotonic()
        if self.is_full or now < self._free_at:
            return False
        data = message if isinstance(message := build(), bytes) else serialize_message(message)
        try:
            self._publisher.publish(data)
        except RuntimeError:  # rclpy has no error of its own for a full history.
            if not self._is_owed:
                raise
            self.is_full = True
            return False
        seconds = max(1 / _MESSAGES_A_SECOND, len(data) / self._bytes_a_second)
        self._is_owed, self._free_at = True, max(self._free_at, now - _BURST_SECONDS) + seconds
        return True

    def send(self, message: Any, goes_on: Callable[[], bool]) -> bool:
        """Wait for room. While the history is full, that is for as long as `goes_on`."""
        while not self.offer(lambda: message):
            if self.is_full and not goes_on():
                return False
            time.sleep(self.rest)
            self.is_acknowledged()
        return True
