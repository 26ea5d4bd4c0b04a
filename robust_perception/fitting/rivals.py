"""Other models that nearly as many matches agree on."""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.geometry.poses import make_pose, pose_error, turn_by
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.point_matches import PointMatches
from robust_perception.search.consistency import ConsistencyGraph

# A rival has at least this share of the winner's inliers.
_RIVAL_SHARE = 0.7
# Matches within this many bounds of the winner are its near misses, not evidence for another motion.
_NEAR_MISS = 3.0
_GROUPS_TRIED = 4
# So many samples find a rival that holds a quarter of the rejected matches. Image models need larger samples.
_SAMPLES, _IMAGE_SAMPLES = 384, 4000
# A turn by less than this many degrees is left to the covariance.
_LEAST_TURN = 10.0
_TURNS_TRIED = (-30, -20, -12, 12, 20, 30)


def rival(task: Task, consensus: Consensus) -> str | None:
    """What competes with the consensus at the same bound, as a clause. Known inliers admit no rival."""
    if task.known.any():
        return None
    needed = max(task.fewest, _RIVAL_SHARE * int(consensus.inliers.sum()))
    other = _other_motion(task, consensus, needed)
    if other or not (isinstance(task.problem, PointMatches) and task.problem.keeps_lengths):
        return other
    return _turned(task, task.problem, consensus, needed)


def _other_motion(task: Task, consensus: Consensus, needed: float) -> str | None:
    bound = consensus.noise_bound
    rejected = task.residuals(consensus.model) > _NEAR_MISS * bound
    if np.count_nonzero(rejected) < needed:
        return None
    # With no deadline: an answer is never left unchecked.
    contest = replace(task.subset(rejected).with_bound(bound), deadline=Deadline())
    others = contest.problem
    if not (isinstance(others, PointMatches) and others.keeps_lengths):
        images = isinstance(others, ImageMatches)
        found = ransac(contest, images, _IMAGE_SAMPLES if images else _SAMPLES, least=needed)
        if found.inliers.sum() >= needed and significance(contest, found) >= 0:
            return f'{found.inliers.sum()} others agree on a different model'
        return None
    for group in ConsistencyGraph(others).groups(bound, _GROUPS_TRIED, contest.deadline):
        found = settle(contest, contest.solve(np.isin(np.arange(others.size), group)))
        if found.inliers.sum() >= needed:
            return f'{found.inliers.sum()} others agree on a different pose'
    return None


def _turned(task: Task, problem: PointMatches, consensus: Consensus, needed: float) -> str | None:
    """Inliers near a line stay inliers as the pose turns about it, so each angle may gather its own few."""
    pose, task = consensus.model, task.with_bound(consensus.noise_bound)
    loosest = np.linalg.eigh(problem.covariance(pose, task.weights * consensus.inliers)[3:, 3:])[1][:, -1]
    centre = problem.target[consensus.inliers].mean(axis=0)
    for degrees in _TURNS_TRIED:
        turn = turn_by(np.radians(degrees) * loosest)
        found = settle(task, make_pose(turn, centre - turn @ centre) @ pose)
        angle = pose_error(found.model, pose)[1]
        if found.inliers.sum() >= needed and angle > _LEAST_TURN:
            return f'{found.inliers.sum()} agree on a pose turned by {angle:.0f} degrees'
    return None
