"""Nearest neighbours among the few thousand rows that are sampled."""

import numpy as np

from robust_perception.compiled import vectorised


@vectorised
def nearest_rows(columns: np.ndarray, leads: np.ndarray, count: int) -> np.ndarray:
    """To each lead, the nearest first. Among so few, comparing all is faster than a k-d tree."""
    size, nearest, least = columns.shape[1], np.zeros((len(leads), count), np.int64), np.empty(count)
    for line in range(len(leads)):
        lead, squares = leads[line], np.zeros(size)
        for axis in range(len(columns)):
            own = columns[axis, lead]
            for i in range(size):
                squares[i] += (columns[axis, i] - own) ** 2
        for place in range(count):
            least[place] = np.inf
        for step in range(size):  # Away from the lead, as sorted rows then seldom displace earlier ones.
            i, place = lead + step if lead + step < size else size - 1 - step, count - 1
            if squares[i] < least[place]:
                while place > 0 and squares[i] < least[place - 1]:
                    least[place], nearest[line, place] = least[place - 1], nearest[line, place - 1]
                    place -= 1
                least[place], nearest[line, place] = squares[i], i
    return nearest
