"""Tells a bag that has started again, or a sensor that has returned, from one message with a stray stamp."""

import math
from typing import Generic, NamedTuple, TypeVar

from robust_perception.geometry.frame_tree import SECOND

Item = TypeVar('Item')

# A stamp this far back may mean that a bag has started again. A smaller step back is a late message.
REWIND = SECOND // 2
# A step forward is doubted if it is longer than this, and than this many times the step before it.
_LEAP, _LEAP_PERIODS = 2 * SECOND, 3


class Skipped(NamedTuple):
    stamp: int
    why: str


class StampOrder(Generic[Item]):
    """A message far from the last one waits until the next one follows on from it.

    A return to the first stamp needs no second message.
    """

    def __init__(self, first: int = 0, newest: int | None = None) -> None:
        """Given the ends of a stored stream, it goes on from there."""
        self.newest = newest
        self.rewound_from: int | None = None
        """If the last call began a new run, where the old one ended."""
        self.skipped: list[Skipped] = []
        """By the last call."""
        self._first, self._before = first, newest
        self._doubted: tuple[int, Item] | None = None

    def admit(self, stamp: int, item: Item) -> list[Item]:
        """The items to take now. Their stamps rise."""
        self.rewound_from, self.skipped = None, []
        if self.newest is None:
            return self._begin(stamp, item)
        if stamp == 0 and self._first != 0:
            return self._skip(stamp, 'it is not later than the one before it, as its stamp is zero')
        confirmed = self._settle_doubt(stamp, self.newest)
        return confirmed + self._follow(stamp, item, self.newest)

    def leaps(self, stamp: int) -> bool:
        """Whether a message with this stamp is doubted for being far ahead."""
        if self.newest is None or self._before is None:
            return False
        period = self.newest - self._before or math.inf
        return stamp - self.newest > max(_LEAP, _LEAP_PERIODS * period)

    def _settle_doubt(self, stamp: int, newest: int) -> list[Item]:
        if self._doubted is None:
            return []
        (doubted, item), self._doubted = self._doubted, None
        if newest < doubted < stamp:
            return self._advance(doubted, item)
        if doubted < stamp < newest:
            return self._begin(doubted, item)
        return self._skip(doubted, 'its stamp is far from those before and after it')

    def _follow(self, stamp: int, item: Item, newest: int) -> list[Item]:
        if stamp > newest and not self.leaps(stamp):
            return self._advance(stamp, item)
        if 0 < stamp < newest and self._first - REWIND <= stamp <= self._first:
            return self._begin(stamp, item)
        # Measured from the stamp before the newest, which may itself have strayed ahead.
        if (self._before or 0) - REWIND < stamp <= newest:
            return self._skip(stamp, 'it is not later than the one before it')
        self._doubted = stamp, item
        return []

    def _begin(self, stamp: int, item: Item) -> list[Item]:
        self.rewound_from = self.newest
        self._first = self._before = self.newest = stamp
        return [item]

    def _advance(self, stamp: int, item: Item) -> list[Item]:
        self._before, self.newest = self.newest, stamp
        return [item]

    def _skip(self, stamp: int, why: str) -> list[Item]:
        self.skipped.append(Skipped(stamp, why))
        return []
