"""Scans that were not kept since a revisit said that their place was known. The graph may yet reject that."""

from collections import deque
from typing import NamedTuple

from robust_perception.io.graphs.loop_records import Edge
from robust_perception.slam.map.keyframes import Keyframe

# A verdict has this many scans' time to be revised, and a scan is forgotten after so many more.
_PATIENCE, _MOST = 4, 50


class _Spare(NamedTuple):
    keyframe: Keyframe
    verdicts: dict[bytes, bool]
    """On the revisits that it rests on, by their poses."""


class Reserve:
    """One thread may `hear` while another does the rest."""

    def __init__(self) -> None:
        self._spares: deque[_Spare] = deque(maxlen=_MOST)
        self._basis: dict[bytes, bool] = {}
        self._recent: deque[str] = deque(maxlen=_PATIENCE)

    def follow(self, keyframe: Keyframe, revisits: list[Edge], is_covered: bool) -> None:
        """A scan with no revisit of its own rests on the last ones."""
        self._basis = {each.pose.tobytes(): True for each in revisits} or self._basis
        self._recent.append(keyframe.key)
        if is_covered and self._basis:
            self._spares.append(_Spare(keyframe, self._basis))

    def hear(self, candidate: Edge, accepted: bool) -> None:
        name = candidate.pose.tobytes()
        for verdicts in (self._basis, *(each.verdicts for each in self._spares.copy())):
            if name in verdicts:
                verdicts[name] = accepted

    def due(self, patiently: bool) -> list[Keyframe]:
        """Those whose revisits are all rejected, once."""
        due = [
            each.keyframe
            for each in self._spares
            if not any(each.verdicts.values()) and not (patiently and each.keyframe.key in self._recent)
        ]
        self._spares = deque((each for each in self._spares if each.keyframe not in due), _MOST)
        return due
