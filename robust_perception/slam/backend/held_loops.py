"""Loop candidates that wait for a pose."""

from bisect import bisect_left, insort
from collections import OrderedDict

from robust_perception.slam.keys import stamp_in


class HeldLoops:
    """Each waits, by its number, for one key. A pose that arrives finds its candidates without a search."""

    def __init__(self) -> None:
        self._awaited: OrderedDict[int, str] = OrderedDict()
        self._waiting: dict[str, set[int]] = {}
        self._stamps: list[tuple[int, str]] = []

    def __len__(self) -> int:
        return len(self._awaited)

    def hold(self, number: int, key: str) -> None:
        if key not in self._waiting and (stamp := stamp_in(key)) is not None:
            insort(self._stamps, (stamp, key))
        self._waiting.setdefault(key, set()).add(number)
        self._awaited[number] = key

    def keys_between(self, after: int, until: int) -> list[str]:
        """The awaited keys whose stamps are later than `after`, and no later than `until`."""
        start, stop = (bisect_left(self._stamps, (stamp + 1, '')) for stamp in (after, until))
        return [key for _, key in self._stamps[start:stop]]

    def release(self, key: str) -> list[int]:
        numbers = sorted(self._waiting.get(key, ()))
        for number in numbers:
            self._remove(number)
        return numbers

    def drop_oldest(self) -> int:
        number = next(iter(self._awaited))
        self._remove(number)
        return number

    def _remove(self, number: int) -> None:
        key = self._awaited.pop(number)
        self._waiting[key].remove(number)
        if not self._waiting[key]:
            del self._waiting[key]
            if (stamp := stamp_in(key)) is not None:
                del self._stamps[bisect_left(self._stamps, (stamp, key))]
