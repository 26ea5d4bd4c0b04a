"""Rough poses from the matches between two scans. Lengths are in voxels."""

import sys
from functools import cached_property

import numpy as np

from robust_perception.compiled import together
from robust_perception.deadline import Deadline
from robust_perception.geometry.poses import inverse, levelling_rotation, make_pose, transform
from robust_perception.problems.point_matches import Levelled, PointMatches, Rigid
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
_MIRROR, _MIRRORED_GROUPS = np.diag([1.0, -1.0, 1.0, 1.0]), 8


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

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The rows of matches that agree pair by pair, the largest group first."""
        found = ConsistencyGraph(self.problem).groups(MATCH_BOUND, _GROUPS, Deadline(), _SEEDS)
        return [group for group in found if len(group) >= _SMALLEST_GROUP]

    def in_groups(self, count: int) -> np.ndarray:
        """Which matches belong to one of so many largest groups."""
        return np.isin(np.arange(self.problem.size), np.concatenate([[], *self.groups[:count]]))

    def explained_by(self, model: np.ndarray) -> np.ndarray:
        return self.problem.residuals(model) < _EXPLAINED * MATCH_BOUND

    def hypotheses(self, limit: int) -> list[np.ndarray]:
        """A pose from each of the largest consistent groups that no earlier pose explains."""
        explained = np.zeros(self.problem.size, bool)
        poses: list[np.ndarray] = []
        for group in self.groups:
            if len(poses) < limit and 2 * np.count_nonzero(explained[group]) < len(group):
                model = _solve(self.problem.subset(group))
                explained |= self.explained_by(model)
                poses.append(self.unlevelled(model))
        return poses

    def mirror_images(self) -> list[np.ndarray]:
        """The reflection that most matches agree on, if any.

        Spin images and the lengths between matches cannot tell left from right, so the same groups serve.
        """
        mirrored = type(self.problem)(self.problem.rows * [*np.diag(_MIRROR)[:3], 1, 1, 1])
        models = [_solve(mirrored.subset(group)) for group in self.groups[:_MIRRORED_GROUPS]]
        models.sort(key=lambda model: np.count_nonzero(mirrored.residuals(model) < MATCH_BOUND))
        return [self.unlevelled(model @ _MIRROR) for model in models[-1:]]


def _solve(group: PointMatches) -> np.ndarray:
    """A short GNC with Geman-McClure weights. The group is mostly right, and ICP follows."""
    weights = np.ones(group.size)
    for bounds in _SCHEDULE:
        weights = 1 / (1 + (group.residuals(group.solve(weights)) / (bounds * MATCH_BOUND)) ** 2) ** 2
    return group.solve(weights)
