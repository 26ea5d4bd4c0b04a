"""Where the corrected path puts the keyframes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.slam.map.keyframes import Keyframe, Visit
from robust_perception.slam.timeline import ClockSteps, Timeline


class CorrectedPath(NamedTuple):
    frame: str
    times: np.ndarray
    poses: np.ndarray
    """Rows of x, y, z and a quaternion."""
    steps: ClockSteps = ()
    """Those of the timeline that `times` are on. With none they are stamps."""
    stored: dict[str, np.ndarray] | None = None
    """The poses of earlier runs, by their keys. A Path has none."""

    def on(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """Its times and poses, but for those that this timeline cannot place."""
        times = [timeline.translate(each, self.steps) for each in self.times.tolist()]
        known = np.array([each is not None for each in times], bool)
        return np.array([each for each in times if each is not None], np.int64), self.poses[known]


def are_poses(rows: np.ndarray) -> np.ndarray:
    return np.isfinite(rows).all(axis=1) & (abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < 0.1)


def poses_on_path(
    keyframes: Sequence[Keyframe], times: np.ndarray, path: np.ndarray
) -> dict[str, np.ndarray]:
    """Each base pose by its key, given one robot's path as rows of x, y, z and a quaternion.

    A keyframe with no pose of the path on its trail moves with its nearest neighbour in the same part.
    Rows that are no pose are left out.
    """
    order = np.argsort(times, kind='stable')
    order = order[are_poses(path)[order]]
    times, path = times[order], path[order]
    visits = {each.key: each.visit for each in keyframes if each.visit}
    corrections = {key: _correction(visit, times, path) for key, visit in visits.items()}
    for keys in (list(visits), list(visits)[::-1]):
        for before, key in pairwise(keys):
            if corrections[key] is None and visits[before].part == visits[key].part:
                corrections[key] = corrections[before]
    return {key: each @ visits[key].pose for key, each in corrections.items() if each is not None}


def _correction(visit: Visit, times: np.ndarray, path: np.ndarray) -> np.ndarray | None:
    """Map from odom, at the path's last pose on the way to this visit."""
    index = np.searchsorted(times, visit.time, side='right') - 1
    reckoned = None if index < 0 else visit.trail.at(int(times[index]))
    return None if reckoned is None else matrix_of(path[index]) @ inverse(reckoned)
