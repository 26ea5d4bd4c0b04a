"""Stamps as seconds of the bag, which count from its first message by the recorder's clock."""

import re
from collections import deque

from robust_perception.geometry.frame_tree import SECOND

_MILLISECOND = SECOND // 1000
# A sentence is about a message that has just come, or has waited a few seconds.
_REMEMBERED = 5000
_NUMBER = r'(-?\d+\.\d{3})'
# The word before a number tells a stamp from a duration.
_MOMENT = re.compile(rf'\b(at|after) {_NUMBER} s\b')
_SPAN = re.compile(rf'\bknown from {_NUMBER} to {_NUMBER} s\b')
_STEP = re.compile(rf'\bwent back from {_NUMBER} to {_NUMBER} s\b')
_ABOUT_ODOM = re.compile(r'^odom\b|\ba message on odom\b')


class BagClock:
    """When the latest messages were recorded. Each sensor may have a clock of its own, which may step."""

    def __init__(self, start: int) -> None:
        self._start = start
        self._scans: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)
        self._others: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)

    def note(self, stamp: int, arrival: int, is_scan: bool) -> None:
        heard = self._scans if is_scan else self._others
        heard.append((stamp, arrival))
        if not stamp:  # Some stages then go by its arrival.
            heard.append((arrival, arrival))

    def delay(self, stamp: int, is_scan: bool = False) -> int:
        """From stamp to recording, for the latest message with this stamp, or else with the nearest."""
        streams = (self._scans, self._others) if is_scan else (self._others, self._scans)
        heard = (each for stream in streams for each in reversed(stream))
        nearest, arrival = min(heard, key=lambda each: abs(each[0] - stamp) // _MILLISECOND, default=(0, 0))
        return arrival - (stamp if abs(nearest - stamp) < _MILLISECOND else nearest)

    def reword(self, sentence: str) -> str:
        """Call it as the sentence is said, since a stamp may come again later.

        All its stamps move by as much as the first, so that one which compares two clocks still holds.
        """
        step, moment, span = (each.search(sentence) for each in (_STEP, _MOMENT, _SPAN))
        if not (first := step or moment or span):
            return sentence
        shift = self.delay(_stamp(first[2]), not _ABOUT_ODOM.search(sentence)) - self._start

        def seconds(number: str) -> str:
            # Rounded down, so that --start with it keeps the message.
            return f'{(_stamp(number) + shift) // _MILLISECOND / 1000:.3f}'

        def went_back(found: re.Match[str]) -> str:
            step = (_stamp(found[1]) - _stamp(found[2])) / SECOND
            return f'went back by {step:.3f} s at {seconds(found[2])} s of the bag'

        sentence = _MOMENT.sub(lambda found: f'{found[1]} {seconds(found[2])} s of the bag', sentence)
        sentence = _SPAN.sub(
            lambda found: f'known from {seconds(found[1])} to {seconds(found[2])} s', sentence
        )
        return _STEP.sub(went_back, sentence)


def _stamp(number: str) -> int:
    return int(number.replace('.', '')) * _MILLISECOND
