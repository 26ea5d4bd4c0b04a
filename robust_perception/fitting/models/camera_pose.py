"""A camera's pose from 2D-3D matches."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.heavy_tails import under_students
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import ransac
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.fitting.alternatives import fits_better, with_problem, with_tighter_bounds
from robust_perception.fitting.models.images import ImageTraits
from robust_perception.fitting.models.miscalibration import miscalibration
from robust_perception.fitting.models.named import rotation_deviation
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import TOLERANCE, Alternative, Twin
from robust_perception.fitting.uncertainty import loosest, steady_covariance
from robust_perception.geometry.poses import covariance_at, make_pose, pose_error, transform, turn_of
from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.problems.rows import median

# The squared Mahalanobis distance beyond which a covariance no longer speaks for another pose.
_APART = float(chdtri(6, 1e-4))
# Wrong intrinsics that move the pose by less, in degrees or as that share of a radian, only widen it.
_MISCALIBRATED = 1.5
# The log-likelihood that the pixels lose to a right gravity once in a hundred times.
_DOUBT = 4.6
_FEW_SAMPLES = 256
_FLIP_X = np.diag([-1.0, 1, 1, 1])


class _Scene(NamedTuple):
    """The inliers' points, in the camera's frame."""

    centre: np.ndarray
    normal: np.ndarray
    distance: float

    def mirror(self, normal: np.ndarray) -> np.ndarray:
        return make_pose(np.eye(3) - 2 * np.outer(normal, normal), 2 * (normal @ self.centre) * normal)


class AbsolutePoseTraits(ImageTraits):
    def propose(self, task: Task) -> Solution:
        """A wrong gravity should be named, and not pass for wrong matches or for noise."""
        proposal = super().propose(task)
        if not _problem(task).levelled or task.deadline.passed:
            return proposal
        found = proposal.consensus
        if found.noise_bound <= self.plausible_noise(task) and significance(task, found) >= SIGNIFICANT:
            return proposal
        other = super().propose(_unlevelled(task))
        gain = significance(task, other.consensus) - significance(task, found)
        return other if gain > SIGNIFICANT else proposal

    def completed(self, task: Task, found: Consensus) -> Consensus:
        """A map's points err far more along some rays than others."""
        return under_students(task, found)

    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        problem = _problem(task)
        if (verdict := super().special_case(task, consensus)).refusal:
            return verdict
        if found := miscalibration(task, consensus):
            shift = np.linalg.norm(found.step[:3]) / _scene(task, consensus).distance
            if max(shift, np.linalg.norm(found.step[3:])) > np.radians(_MISCALIBRATED):
                clause = f'they fit far better with {found.cause}: check the calibration against the image'
                return Verdict(Refusal('wrong_model', clause), {})
        if problem.levelled and (tilt := _tilt(task, consensus)) > TOLERANCE:
            clause = f'their pose is tilted by {tilt:.0f} degrees against gravity: check where up is'
            return Verdict(Refusal('wrong_model', clause), {'tilt_degrees': tilt})
        return verdict

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        yield from rotation_deviation(task, consensus)
        share = loosest(_at_camera(task, consensus)[:3, :3]) / _scene(task, consensus).distance
        yield share, f'they fix the position only to {share:.0%} of their distance'

    def twins(self, task: Task, consensus: Consensus) -> Iterator[Twin]:
        """A small or distant plane looks alike when tilted the other way. A wide bound may hide any pose."""
        pose, inliers, bound = consensus
        scene = _scene(task, consensus)
        sight = scene.centre / (np.linalg.norm(scene.centre) or 1.0)
        weights, problem = task.weights * inliers, _problem(task)
        other = problem.refine(scene.mirror(sight) @ scene.mirror(scene.normal) @ pose, weights)
        # The noise is estimated, and real errors are not independent: half the likelihood ratio is believed.
        if _is_apart(task, consensus, other) and problem.log_ratio(pose, other, weights) < 2 * SIGNIFICANT:
            angle = pose_error(other, pose)[1]
            clause = f'they lie near a plane, and a pose turned by {angle:.0f} degrees fits them as well'
            yield Twin(other, clause, 2 * bound)
        if bound > self.plausible_noise(task):
            tighter = with_tighter_bounds(task, consensus)
            found = settle(tighter, ransac(tighter.subset(inliers), most_samples=_FEW_SAMPLES).model)
            if _is_apart(task, consensus, found.model) and fits_better(tighter, found, task, consensus):
                clause = f'another pose fits {found.inliers.sum()} within {found.noise_bound / task.unit:.3g}'
                yield Twin(found.model, clause, np.inf)

    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        """A mirrored world has a pose for each of its planes."""
        if np.count_nonzero(consensus.inliers) < task.fewest:
            return
        scene, problem = _scene(task, consensus), _problem(task)
        start = _unlevelled(task).refine(scene.mirror(scene.normal) @ consensus.model, consensus.inliers)
        own, other = (
            np.sum(np.minimum(task.residuals(pose), consensus.noise_bound) ** 2)
            for pose in (consensus.model, start)
        )
        if other < own:
            rows = problem.rows * (1, 1, -1, 1, 1)
            mirrored = with_tighter_bounds(task, consensus, AbsolutePose(rows, problem.camera))
            cause = 'they fit far better if the points are mirrored: check that their frame is right-handed'
            yield Alternative(mirrored, settle(mirrored, start @ _FLIP_X), cause)

    def covariance(self, task: Task, consensus: Consensus) -> np.ndarray | None:
        """From the rows that were judged: those that nearly repeat each other share their error."""
        task = without_near_repeats(task, consensus)
        consensus = task.consensus(consensus.model, consensus.noise_bound)
        covariance = super().covariance(task, consensus)
        if found := miscalibration(task, consensus):
            return covariance + covariance_at(np.outer(found.step, found.step), consensus.model[:3, 3])
        return covariance


def _problem(task: Task) -> AbsolutePose:
    assert isinstance(task.problem, AbsolutePose)
    return task.problem


def _unlevelled(task: Task) -> Task:
    problem = _problem(task)
    return with_problem(task, AbsolutePose(problem.rows, problem.camera)) if problem.levelled else task


def _tilt(task: Task, consensus: Consensus) -> float:
    """Gravity pulls a pose that the pixels hold loosely, so their own counts if it is far likelier."""
    problem, free, weights = _problem(task), _problem(_unlevelled(task)), task.weights * consensus.inliers
    other = free.solve(weights)
    return problem.tilt_degrees(
        other if free.log_ratio(other, consensus.model, weights) > _DOUBT else consensus.model
    )


@remembered
def _scene(task: Task, consensus: Consensus) -> _Scene:
    points = transform(consensus.model, _problem(task).rows[consensus.inliers, 2:])
    # Each counts as its pixel does, so that a few distant ones do not choose the plane.
    squares = np.einsum('ni,ni->n', points, points)
    weights = 1 / (squares + (typical := median(squares) or 1.0))
    centre = np.einsum('n,ni->i', weights, points) / weights.sum()
    offsets = points - centre
    normal = np.linalg.eigh(np.einsum('ni,nj->ij', offsets * weights[:, None], offsets))[1][:, 0]
    return _Scene(centre, normal, float(np.sqrt(typical)))


def _at_camera(task: Task, consensus: Consensus) -> np.ndarray:
    """The covariance of the camera's own position and rotation, wherever the world's origin is."""
    return covariance_at(steady_covariance(task, consensus), -consensus.model[:3, 3])


def _is_apart(task: Task, consensus: Consensus, other: np.ndarray) -> bool:
    pose = consensus.model
    turn = other[:3, :3] @ pose[:3, :3].T
    step = np.concatenate([other[:3, 3] - turn @ pose[:3, 3], turn_of(turn)])
    # Exact rows have no covariance, and two descents still differ by their rounding.
    rounding = np.repeat([1e-4 * _scene(task, consensus).distance, 1e-4], 3)
    return bool(step @ np.linalg.solve(_at_camera(task, consensus) + np.diag(rounding**2), step) > _APART)
