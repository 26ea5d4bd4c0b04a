"""Loop candidates that wait for a pose."""

from bisect import bisect_left, insort
from collections import OrderedDict

from robust_perception.io.graphs.loop_records import Edge
from robust_perception.slam.keys import stamp_in


class HeldLoops:
    """Each waits, by its number, for one key. A pose that arrives finds its candidates without a search."""

    def __init__(self) -> None:
        self._awaited: OrderedDict[int, tuple[Edge, str]] = OrderedDict()
        self._waiting: dict[str, set[int]] = {}
        self._stamps: list[tuple[int, str]] = []

    def __len__(self) -> int:
        return len(self._awaited)

    def hold(self, number: int, edge: Edge, key: str) -> None:
        if key not in self._waiting and (stamp := stamp_in(key)) is not None:
            insort(self._stamps, (stamp, key))
        self._waiting.setdefault(key, set()).add(number)
        self._awaited[number] = edge, key

    def keys_between(self, after: int, until: int) -> list[str]:
        """The awaited keys whose stamps are later than `after`, and no later than `until`."""
        start, stop = (bisect_left(self._stamps, (stamp + 1, '')) for stamp in (after, until))
        return [key for _, key in self._stamps[start:stop]]

    def release(self, keys: list[str]) -> list[tuple[int, Edge]]:
        """Those that wait for these keys, in order."""
        return [self._remove(each) for each in sorted(n for key in keys for n in self._waiting.get(key, ()))]

    def drop_oldest(self) -> tuple[int, Edge]:
        return self._remove(next(iter(self._awaited)))

    def _remove(self, number: int) -> tuple[int, Edge]:
        edge, key = self._awaited.pop(number)
        self._waiting[key].remove(number)
        if not self._waiting[key]:
            del self._waiting[key]
            if (stamp := stamp_in(key)) is not None:
                del self._stamps[bisect_left(self._stamps, (stamp, key))]
        return number, edge
