"""The one rule for stamps, which every stage follows. docs/limits.md#stamps has its main cases.

A stamp is what a message says. A time always rises: it is the stamp plus all that the clock has stepped back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from robust_perception.geometry.frame_tree import REWIND, SECOND

Item = TypeVar('Item')
ClockSteps = tuple[tuple[int, int], ...]
"""For each step of the clock, the first time after it, and what is added to the stamps from then on."""

# A step forward is doubted if it is longer than this, and than this many times the step before it.
_LEAP, _LEAP_PERIODS = 2 * SECOND, 3
CLOCK_STEP = 'the motion goes on, so the clock has stepped and nothing is forgotten'


def stamp_at(time: int, steps: ClockSteps) -> int:
    return time - next((offset for start, offset in reversed(steps) if time >= start), 0)


@dataclass
class Admission(Generic[Item]):
    """What came of one message."""

    taken: list[tuple[int, Item]] = field(default_factory=list)
    """With their times."""
    skipped: list[tuple[int, str]] = field(default_factory=list)
    """Stamps, each with its cause."""
    went_back: str = ''
    """From where to where, if the stamps did."""
    restarts: bool = False
    """A new run begins, and all that came before is void."""


class Timeline(Generic[Item]):
    """A message far from the last one waits until the next one follows on from it.

    If the stamps have then gone back while the motion goes on, the clock has stepped. Otherwise a new run
    begins, as it does at once on a return to the first stamp.
    """

    def __init__(self, first: int = 0, newest: int | None = None) -> None:
        """Given the ends of a stored stream, it goes on from there."""
        self.first, self.newest, self._before = first, newest, newest
        self.steps: ClockSteps = ()
        self._doubted: tuple[int, Item] | None = None
        self._unstamped, self._first_arrival = False, 0

    def admit(
        self, stamp: int, item: Item, arrival: int = 0, goes_on: Callable[[Item], bool] = lambda _: True
    ) -> Admission[Item]:
        """`goes_on` says whether an item continues the motion so far."""
        self._result: Admission[Item] = Admission()
        if self.newest is None:
            self._first_arrival = arrival
            self._begin(stamp, item)
        elif stamp == 0 and self.first != 0:
            self._skip(stamp, 'it is not later than the one before it, as its stamp is zero')
        else:
            # A stream may begin at zero. A second zero shows that it is never stamped.
            if stamp == self.newest == 0 and self._first_arrival:
                self._unstamped, self.steps = True, ((0, -self._first_arrival),)
                self._before = self.newest = self._first_arrival
            stamp = self.stamp_of(stamp, arrival)
            self._settle_doubt(stamp, self.newest, goes_on)
            self._follow(stamp, item, self.newest)
        return self._result

    def stamp_of(self, stamp: int, arrival: int) -> int:
        return arrival if self._unstamped and not stamp else stamp

    def leaps(self, stamp: int) -> bool:
        """Whether a message with this stamp is doubted for being far ahead."""
        if self.newest is None or self._before is None:
            return False
        return stamp - self.newest > max(_LEAP, _LEAP_PERIODS * (self.newest - self._before))

    def time_of(self, stamp: int) -> int:
        """Of a stamp that is on the clock as it is now."""
        return stamp + self.steps[-1][1] if self.steps else stamp

    def translate(self, time: int, steps: ClockSteps = (), after: int = -1) -> int | None:
        """A time of a timeline with these steps, on this one. None if it can be two times beyond `after`."""
        if steps == self.steps or self.newest is None:
            return time
        stamp, spans = stamp_at(time, steps), [(self.first, 0), *self.steps]
        # What names a pose may come a moment before the pose itself.
        ends = [*(start for start, _ in self.steps), self.time_of(self.newest) + _LEAP]
        found = [stamp + by for (lo, by), end in zip(spans, ends, strict=True) if lo <= stamp + by < end]
        if found:
            return found[-1] if sum(each > after for each in found) < 2 else None
        return self.time_of(stamp) if stamp > self.newest else stamp

    def _settle_doubt(self, stamp: int, newest: int, goes_on: Callable[[Item], bool]) -> None:
        if self._doubted is None:
            return
        (doubted, item), self._doubted = self._doubted, None
        if newest < doubted < stamp:
            self._take(doubted, item)
        elif not doubted < stamp < newest:
            self._skip(doubted, 'its stamp is far from those before and after it')
        elif doubted == self.first or not goes_on(item):
            self._begin(doubted, item)
        else:
            self._go_back(doubted)
            time = self.time_of(newest) + stamp - doubted  # The step itself is taken to last one period.
            self.steps += ((time, time - doubted),)
            self._take(doubted, item)

    def _follow(self, stamp: int, item: Item, newest: int) -> None:
        # Measured from the stamp before the newest, which may itself have strayed ahead.
        late = (self._before or 0) - REWIND < stamp <= newest
        if stamp > newest and not self.leaps(stamp):
            self._take(stamp, item)
        elif 0 < stamp < newest and self.first - (0 if late else REWIND) <= stamp <= self.first:
            self._begin(stamp, item)
        elif late:
            self._skip(stamp, 'it is not later than the one before it')
        else:
            self._doubted = stamp, item

    def _begin(self, stamp: int, item: Item) -> None:
        self._result.taken, self._result.restarts = [], self.newest is not None
        self._go_back(stamp)
        self.first, self.steps, self._unstamped = stamp, (), False
        self._take(stamp, item)

    def _go_back(self, stamp: int) -> None:
        if self.newest is not None:
            self._result.went_back = f'went back from {self.newest / SECOND:.3f} to {stamp / SECOND:.3f} s'
        self.newest = stamp

    def _take(self, stamp: int, item: Item) -> None:
        self._before, self.newest = self.newest, stamp
        self._result.taken.append((self.time_of(stamp), item))

    def _skip(self, stamp: int, why: str) -> None:
        self._result.skipped.append((stamp, why))
