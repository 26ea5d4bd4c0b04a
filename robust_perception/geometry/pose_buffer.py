"""Poses by time, and those between them. Times are in nanoseconds."""

from bisect import bisect_left

import numpy as np

from robust_perception.geometry.poses import inverse, scaled


class PoseBuffer:
    """Interpolates and never extrapolates. Poses of different parts are unrelated."""

    def __init__(self) -> None:
        self.times: list[int] = []
        self.poses: list[np.ndarray] = []
        self.parts: list[int] = []

    def __len__(self) -> int:
        return len(self.times)

    def add(self, time: int, pose: np.ndarray, part: int = 0) -> None:
        """In any order. It replaces a pose of the same time."""
        index = self.index(time)
        place = slice(index, index + (index < len(self) and self.times[index] == time))
        self.times[place], self.poses[place], self.parts[place] = [time], [pose], [part]

    def keep_newest(self, count: int) -> None:
        del self.times[:-count], self.poses[:-count], self.parts[:-count]

    def keep_before(self, time: int) -> None:
        index = self.index(time)
        del self.times[index:], self.poses[index:], self.parts[index:]

    def index(self, time: int) -> int:
        """Of the first pose from this time on."""
        return bisect_left(self.times, time)

    def at(self, time: int) -> np.ndarray | None:
        """None outside the poses, and between two parts."""
        after = self.index(time)
        if after < len(self) and self.times[after] == time:
            return self.poses[after]
        if not 0 < after < len(self) or self.parts[after - 1] != self.parts[after]:
            return None
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        start = self.poses[after - 1]
        return start @ scaled(inverse(start) @ self.poses[after], share)
