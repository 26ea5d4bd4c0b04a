"""A time limit that searches poll."""

import math
import time


class Deadline:
    """Passes `seconds` from now, or never if that is 0."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._end = time.monotonic() + seconds if seconds else math.inf

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end
