"""Rough poses from the matches between two scans. Lengths are in voxels."""

import sys

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.fitting.auto import solve_group
from robust_perception.geometry.poses import inverse, levelling_rotation, make_pose, transform
from robust_perception.problems.levelled import Levelled
from robust_perception.problems.rigid import Rigid
from robust_perception.scans.descriptors import KEYPOINT_SPACING
from robust_perception.scans.matching import match
from robust_perception.scans.scan import Scan
from robust_perception.search.consistency import ConsistencyGraph

# Keypoints of two scans fall on different grids, so even a true match is off by about their spacing.
MATCH_BOUND = KEYPOINT_SPACING
_GROUPS = 80
_SEEDS = 500
# Matches within this many bounds of a hypothesis would only lead to it again.
_EXPLAINED = 2.5


class Matches:
    """Matched keypoints, as a levelled problem if both up directions are given and as a rigid one if not."""

    def __init__(
        self, source: Scan, target: Scan, ups: tuple[np.ndarray, np.ndarray] | None, keypoints: int
    ) -> None:
        source_up, target_up = ups or (None, None)
        self.rows = rows = match(
            source.features(source_up, keypoints), target.features(target_up, sys.maxsize)
        )
        self._level_source, self._level_target = (
            make_pose(None if up is None else levelling_rotation(up)) for up in (source_up, target_up)
        )
        rows = np.hstack(
            [transform(self._level_source, rows[:, :3]), transform(self._level_target, rows[:, 3:])]
        )
        self.problem = Levelled(rows) if ups else Rigid(rows)

    def unlevelled(self, model: np.ndarray) -> np.ndarray:
        return inverse(self._level_target) @ model @ self._level_source

    def residuals(self, pose: np.ndarray) -> np.ndarray:
        return self.problem.residuals(self._level_target @ pose @ inverse(self._level_source))

    def hypotheses(self, limit: int) -> list[np.ndarray]:
        """`auto`, keeping its runners-up: GNC-MinT on each consistent group that no earlier pose explains."""
        problem, bound, deadline = self.problem, MATCH_BOUND, Deadline()
        task = Task.plain(problem, (bound, 2 * bound), deadline)
        explained = np.zeros(problem.size, bool)
        poses: list[np.ndarray] = []
        for group in ConsistencyGraph(problem).groups(bound, _GROUPS, deadline, _SEEDS):
            if len(poses) == limit or len(group) < task.fewest:
                break
            if explained[group].mean() < 0.5:
                model = solve_group(task, group)
                explained |= problem.residuals(model) < _EXPLAINED * bound
                poses.append(self.unlevelled(model))
        return poses
