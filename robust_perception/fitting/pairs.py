"""Matches given as their two sides, which may be Open3D's clouds or OpenCV's keypoints."""

from operator import length_hint
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers, as_points, as_table
from robust_perception.errors import InputError
from robust_perception.limits import check_count


def paired(rows: Any, names: list[str]) -> np.ndarray | None:
    """The table with these columns, from (source, target) or (source, target, matches), or else None."""
    if not isinstance(rows, tuple | list) or len(rows) not in (2, 3):
        return None
    sides = [as_points(each) for each in rows[:2]]
    for each in (*sides, *rows[2:]):
        check_count('the input', length_hint(each), 'matches')
    first = as_numbers('rows', sides[0])
    if first.ndim != 2 and first.shape != (0,):  # An image with no keypoints gives an empty tuple.
        return None
    split = len(names) // 2
    columns = (' '.join(name[0] for name in part) for part in (names[:split], names[split:]))
    source, target = map(as_table, ('source', 'target'), sides, columns)
    if len(rows) == 3:
        index = _index(rows[2], (len(source), len(target)))
        source, target = source[index[:, 0]], target[index[:, 1]]
    if len(source) != len(target):
        raise InputError(
            f'matches come in pairs, not as {len(source)} source and {len(target)} target points'
        )
    return np.hstack([source, target])


def matcher_scores(rows: Any) -> np.ndarray | None:
    """From OpenCV's matches: by the ratio of the two nearest distances, or else by the nearest."""
    if not isinstance(rows, tuple | list) or len(rows) != 3 or not (found := _candidates(rows[2])):
        return None
    if all(len(each) > 1 for each in found):
        return 1 - distance_ratios(found)
    return np.array([-each[0].distance for each in found])


def distance_ratios(candidates: Any) -> np.ndarray:
    """Lowe's, from what `knnMatch` returned."""
    return np.array([(best.distance + 1e-9) / (other.distance + 1e-9) for best, other, *_ in candidates])


def _candidates(matches: Any) -> list[Any] | None:
    """For each of OpenCV's matches, its candidates from the best on. `knnMatch` may give a keypoint none."""
    if not isinstance(matches, tuple | list):
        return None
    found = [each if isinstance(each, tuple | list) else [each] for each in matches]
    return (
        found if all(hasattr(each, 'queryIdx') for group in found for each in group) and all(found) else None
    )


def _index(matches: Any, sizes: tuple[int, int]) -> np.ndarray:
    if found := _candidates(matches):
        matches = [(each[0].queryIdx, each[0].trainIdx) for each in found]
    elif isinstance(matches, tuple | list) and any(
        each in ([], ()) for each in matches if isinstance(each, tuple | list)
    ):
        raise InputError('a keypoint has no match, and so no row: leave the empty lists out of matches')
    index = as_table('matches', matches, 'source target')
    if (outside := ~((index >= 0) & (index < sizes) & (index % 1 == 0)).all(axis=1)).any():
        row = int(outside.argmax())
        raise InputError(
            f'match {row} joins {index[row, 0]:g} and {index[row, 1]:g}, '
            f'but there are {sizes[0]} source and {sizes[1]} target points'
        )
    return index.astype(int)
