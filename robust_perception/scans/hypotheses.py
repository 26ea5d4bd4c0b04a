"""Rough poses from the matches between two scans. Lengths are in voxels."""

import sys

import numpy as np

from robust_perception.compiled import together
from robust_perception.deadline import Deadline
from robust_perception.geometry.poses import inverse, levelling_rotation, make_pose, transform
from robust_perception.problems.point_matches import Levelled, Rigid
from robust_perception.scans.descriptors import KEYPOINT_SPACING
from robust_perception.scans.matching import match
from robust_perception.scans.scan import Scan
from robust_perception.search.consistency import ConsistencyGraph

# Keypoints of two scans fall on different grids, so even a true match is off by about their spacing.
MATCH_BOUND = KEYPOINT_SPACING
_GROUPS = 80
_SEEDS = 500
_SMALLEST_GROUP = 3
_SCHEDULE = (3.0, 1.5, 1.0)
# Matches within this many bounds of a hypothesis would only lead to it again.
_EXPLAINED = 2.5


class KeypointMatches:
    """Matched keypoints, as a levelled problem if both up directions are given and as a rigid one if not."""

    def __init__(
        self, source: Scan, target: Scan, ups: tuple[np.ndarray, np.ndarray] | None, keypoints: int
    ) -> None:
        source_up, target_up = ups or (None, None)
        theirs, own = together(
            lambda: target.features(target_up, sys.maxsize), lambda: source.features(source_up, keypoints)
        )
        self.rows = rows = match(own, theirs)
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
        """A pose from each of the largest consistent groups that no earlier pose explains."""
        problem = self.problem
        explained = np.zeros(problem.size, bool)
        poses: list[np.ndarray] = []
        for group in ConsistencyGraph(problem).groups(MATCH_BOUND, _GROUPS, Deadline(), _SEEDS):
            if len(poses) == limit or len(group) < _SMALLEST_GROUP:
                break
            if 2 * np.count_nonzero(explained[group]) < len(group):
                model = self._solve(group)
                explained |= problem.residuals(model) < _EXPLAINED * MATCH_BOUND
                poses.append(self.unlevelled(model))
        return poses

    def _solve(self, group: np.ndarray) -> np.ndarray:
        """A short GNC with Geman-McClure weights. The group is mostly right, and ICP follows."""
        weights = np.zeros(self.problem.size)
        weights[group] = 1.0
        for bounds in _SCHEDULE:
            residuals = self.problem.residuals(self.problem.solve(weights))[group]
            weights[group] = 1 / (1 + (residuals / (bounds * MATCH_BOUND)) ** 2) ** 2
        return self.problem.solve(weights)
