"""The stamps of a transform that is sent at a steady rate, whichever clock the input follows."""

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.slam.timeline import Timeline

# The length of tf2's history. Input further than this from the node's clock follows another one.
_OTHER_CLOCK = 10 * SECOND
_SAME_STAMP = SECOND // 1000
# A Time's seconds are an int32.
_LATEST = (2**31 - 1) * SECOND


class TfStamps:
    def __init__(self) -> None:
        self._input, self._other_clock, self._last = 0, False, -SECOND
        self._timeline: Timeline[int] = Timeline()

    def hear(self, stamp: int, now: int) -> None:
        """A simulated clock reads 0 until its first message."""
        # After one stamp far ahead, a listener's tf2 would drop all the later transforms as too old.
        for _, each in self._timeline.admit(stamp, stamp).taken:
            self._input, self._other_clock = each, 0 not in (each, now) and abs(each - now) > _OTHER_CLOCK

    def next(self, now: int, lead: float) -> int:
        """`lead` seconds ahead, so that a lookup at the newest odometry needs no extrapolation."""
        stamp = (self._input if self._other_clock else max(now, self._input)) + round(lead * SECOND)
        stamp = min(stamp, _LATEST)
        # tf2 ignores a repeated stamp, so a correction would not show while a bag is paused.
        self._last = self._last + 1 if 0 <= self._last - stamp < _SAME_STAMP else stamp
        return self._last
