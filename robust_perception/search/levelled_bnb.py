"""The levelled pose with the most inliers: Cai, Consensus Maximization, chapter 6, Algorithms 1 and 2.

Departures: a box's height and width widen the bound separately, which is tighter than its
diagonal; borderline matches are decided by duality; and boxes are split in batches, in parallel.
"""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import in_chunks
from robust_perception.deadline import Deadline
from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.problems.point_matches import Levelled
from robust_perception.progress import Report, silent
from robust_perception.search.match_pruning import consensus_bounds
from robust_perception.search.translation_boxes import (
    BOUND,
    BOX_COLUMNS,
    CONSENSUS,
    HALF_HEIGHT,
    HALF_WIDTH,
    YAW,
    split_boxes,
)

_FIRST_GUESSES = 20
_BOXES_PER_BATCH = 512
# The queue never takes more than 64 MB. A search that needs more ends with its gap.
_MAX_QUEUE = 1_000_000
# Boxes smaller than this share of the noise bound are below rounding error.
_RESOLUTION = 1e-7


class LevelledOptimum(NamedTuple):
    pose: np.ndarray
    inliers: np.ndarray
    gap: int
    """At most this many more inliers are possible. Zero certifies the optimum."""


class _Incumbent:
    """The best pose so far. Counts come from the residuals, never from a bound."""

    def __init__(self, problem: Levelled, noise_bound: float) -> None:
        self._problem, self._noise_bound = problem, noise_bound
        self.pose, self.count = np.eye(4), -1

    def inliers(self, pose: np.ndarray, widening: float = 1.0) -> np.ndarray:
        return self._problem.residuals(pose) <= widening * self._noise_bound

    def offer(self, pose: np.ndarray) -> None:
        """Try the pose and its least-squares refits, which often gather more."""
        self._try(pose)
        for widening in (3.0, 2.0, 1.2, 1.0):
            if (near := self.inliers(pose, widening)).any():
                self._try(pose := self._problem.solve(near.astype(float)))

    def polish(self) -> None:
        """Move towards least squares on the inliers, as far as loses none of them."""
        inliers = self.inliers(self.pose)
        if not inliers.any():  # Rounding can swallow the bound.
            return
        fitted = self._problem.solve(inliers.astype(float))
        turn = self.pose[:3, :3].T @ fitted[:3, :3]
        centre = self._problem.source[inliers].mean(axis=0)
        start, end = (pose[:3, :3] @ centre + pose[:3, 3] for pose in (self.pose, fitted))
        for share in np.linspace(1, 0, 10, endpoint=False):
            rotation = self.pose[:3, :3] @ yaw_rotation(share * np.arctan2(turn[1, 0], turn[0, 0]))
            pose = make_pose(rotation, start + share * (end - start) - rotation @ centre)
            if (found := self.inliers(pose))[inliers].all():
                self.pose, self.count = pose, int(found.sum())
                return

    def _try(self, pose: np.ndarray) -> None:
        count = int(np.count_nonzero(self.inliers(pose)))
        if count > self.count:
            self.pose, self.count = pose, count


def levelled_bnb(
    problem: Levelled, noise_bound: float, deadline: Deadline, report: Report = silent
) -> LevelledOptimum:
    order = np.argsort(problem.target[:, 2] - problem.source[:, 2], kind='stable')
    source, target = problem.source[order], problem.target[order]
    incumbent = _Incumbent(problem, noise_bound)

    bounds, yaws = consensus_bounds(_layout(source, target), noise_bound, deadline)
    bounded = np.flatnonzero(np.isfinite(yaws))
    for k in bounded[np.argsort(-bounds[bounded], kind='stable')[:_FIRST_GUESSES]]:
        rotation = yaw_rotation(yaws[k])
        incumbent.offer(make_pose(rotation, target[k] - rotation @ source[k]))
        if deadline.passed:
            break

    # Each pruning tightens the bounds of the matches that it leaves.
    while (survivors := bounds > incumbent.count).any():
        source, target, bounds = source[survivors], target[survivors], bounds[survivors]
        if survivors.mean() > 0.8 or deadline.passed:
            break
        bounds = np.minimum(bounds, consensus_bounds(_layout(source, target), noise_bound, deadline)[0])

    ceiling = min(int(bounds.max()), len(bounds))
    if ceiling > incumbent.count:
        ceiling = _search_translations(source, target, noise_bound, ceiling, incumbent, deadline, report)
    incumbent.polish()
    gap = max(0, ceiling - incumbent.count)
    return LevelledOptimum(incumbent.pose, incumbent.inliers(incumbent.pose), gap)


def _layout(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.vstack([source[:, :2].T, target[:, :2].T, target[:, 2] - source[:, 2]]))


def _search_translations(
    source: np.ndarray,
    target: np.ndarray,
    noise_bound: float,
    ceiling: int,
    incumbent: _Incumbent,
    deadline: Deadline,
    report: Report,
) -> int:
    """Best-first search. Returns the highest bound of the boxes that it left unexplored."""
    # Yaw about the matches' middle moves them least, so the fewest boxes look promising.
    pivot = np.median(source, axis=0)
    matches = _layout(source - pivot, target)
    queue = _root_box(matches, ceiling)
    unresolved, first_gap = 0, ceiling - incumbent.count
    while len(queue) and len(queue) < _MAX_QUEUE and not deadline.passed:
        batch, queue = _pop_best(queue)
        children = _split_in_parallel(matches, noise_bound, batch, incumbent.count, deadline)
        if len(children) and children[:, CONSENSUS].max() > incumbent.count:
            leader = children[np.argmax(children[:, CONSENSUS])]
            rotation = yaw_rotation(leader[YAW])
            incumbent.offer(make_pose(rotation, leader[:3] - rotation @ pivot))
        tiny = np.maximum(children[:, HALF_WIDTH], children[:, HALF_HEIGHT]) < _RESOLUTION * noise_bound
        unresolved = max(unresolved, int(children[tiny, BOUND].max(initial=0)))
        queue = np.concatenate([queue, children[~tiny]])
        queue = queue[queue[:, BOUND] > max(incumbent.count, unresolved)]
        gap = int(queue[:, BOUND].max(initial=incumbent.count)) - incumbent.count
        report(max(0.0, 1 - gap / first_gap), f'{incumbent.count} inliers, gap {gap}')
    return max(unresolved, int(queue[:, BOUND].max(initial=0)))


def _root_box(matches: np.ndarray, ceiling: int) -> np.ndarray:
    """Some optimal translation lies in the hull of its inliers' own translations, and so in this box."""
    radii = np.hypot(matches[0], matches[1])
    low = np.append((matches[2:4] - radii).min(axis=1), matches[4].min())
    high = np.append((matches[2:4] + radii).max(axis=1), matches[4].max())
    half = (high - low) / 2
    root = np.zeros((1, BOX_COLUMNS))
    root[0, : BOUND + 1] = *(low + half), half[:2].max(), half[2], ceiling
    return root


def _pop_best(queue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A share of a long queue, so that selecting costs less than splitting.
    size = max(_BOXES_PER_BATCH, len(queue) // 32)
    if len(queue) <= size:
        return queue, queue[:0]
    order = np.argpartition(-queue[:, BOUND], size)
    return queue[order[:size]], queue[order[size:]]


def _split_in_parallel(
    matches: np.ndarray, noise_bound: float, batch: np.ndarray, best: int, deadline: Deadline
) -> np.ndarray:
    def split(start: int, stop: int) -> np.ndarray:
        boxes = batch[start:stop]
        return boxes if deadline.passed else split_boxes(matches, noise_bound, boxes, best)

    return np.concatenate(in_chunks(split, len(batch), int(np.clip(200_000 // matches.shape[1], 1, 128))))
