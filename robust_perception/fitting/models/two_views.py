"""Epipolar models. A homography lies within each, and leaves the epipole free if it explains the matches."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import improved
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.models.images import ImageTraits
from robust_perception.fitting.models.named import rotation_deviation
from robust_perception.fitting.models.planes import (
    DOMINANT,
    Plane,
    dominant_plane,
    parallax_models,
    parallax_significance,
    plane_at_infinity,
    plane_poses,
)
from robust_perception.fitting.models.sampled import LARGE_SHARE
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import TOLERANCE, Twin
from robust_perception.fitting.uncertainty import loosest, steady_covariance
from robust_perception.geometry.poses import pose_error
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.epipolar import Epipolar

# A vehicle's suspension turns it by up to so many degrees.
_ROCKING = 3.0


def degrees_apart(pose: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """In rotation, and in the direction of travel."""
    chord, rotation = pose_error(pose, other)
    return rotation, float(np.degrees(2 * np.arcsin(min(1.0, chord / 2))))


def described(rotation: float, travel: float) -> str:
    return f'a rotation {rotation:.1f} and a direction of travel {travel:.1f} degrees away'


def same_answer(pose: np.ndarray, other: np.ndarray) -> bool:
    rotation, travel = degrees_apart(pose, other)
    return rotation <= _ROCKING and travel <= TOLERANCE


def _as_judged(task: Task, proposal: Solution) -> Consensus:
    found, bound = proposal.consensus, proposal.judged_bound
    return task.consensus(found.model, bound) if bound else found


class _EpipolarTraits(ImageTraits, ABC):
    @abstractmethod
    def _starts(self, task: Task, consensus: Consensus, plane: Plane, sampler: Sampler) -> list[np.ndarray]:
        """The models that this plane suggests."""

    @abstractmethod
    def _on_plane(self, task: Task, consensus: Consensus, plane: Plane, flat: bool) -> Verdict:
        """`flat` if the matches off the plane point at the epipole no more often than chance explains."""

    def propose(self, task: Task) -> Solution:
        """Matches that stand still, as on a watermark or a bonnet, may be no part of the scene.

        A wrong motion can hold them and much of the scene too, so the others are also searched alone.
        """
        assert isinstance(task.problem, Epipolar)
        proposal, rows = self._searched(task), task.problem.rows
        model, inliers, bound = _as_judged(task, proposal)
        moving = (np.hypot(*(rows[:, 2:] - rows[:, :2]).T) > NEAR_MISS * bound * task.sigma) | task.known
        still, own = (int(np.count_nonzero(inliers & each)) for each in (~moving, moving))
        if (
            still < max(task.fewest, LARGE_SHARE * own)
            or moving.sum() <= max(still, task.fewest)
            or task.deadline.passed
        ):
            return proposal
        other = self._searched(part := task.subset(moving))
        found = _as_judged(part, other)
        if (
            significance(part, found)
            < max(0.0, significance(part, part.consensus(model, bound))) + SIGNIFICANT
        ):
            return proposal
        return other._replace(consensus=task.consensus(found.model, other.consensus.noise_bound))

    def _searched(self, task: Task) -> Solution:
        return super().propose(task)

    def completed(self, task: Task, found: Consensus) -> Consensus:
        """Samples from a dominant plane fit all of it with a wrong model, and end the search too soon."""
        # As the verdict will look for it, which then need not look again.
        independent = without_near_repeats(task, found)
        part = independent.consensus(found.model, found.noise_bound)
        if (plane := dominant_plane(independent, part)) is None:
            return found
        sampler = Sampler(task)
        starts = self._starts(independent, part, plane, sampler)
        tried = [improved(task, sampler, start).model for start in starts]
        best = max([found.model, *tried], key=lambda model: sampler.rate(task.residuals(model))[0])
        return found if best is found.model else settle(task, best)

    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        if (verdict := super().special_case(task, consensus)).refusal:
            return verdict
        if (plane := dominant_plane(task, consensus)) is None:
            return Verdict(None, {'planar': False})
        return self._on_plane(
            task, consensus, plane, parallax_significance(task, consensus, plane) < SIGNIFICANT
        )


class FundamentalTraits(_EpipolarTraits):
    def _starts(self, task: Task, consensus: Consensus, plane: Plane, sampler: Sampler) -> list[np.ndarray]:
        assert isinstance(task.problem, Epipolar)
        models = parallax_models(task.problem, plane, task.seed)
        return [sampler.leader(models)[0]] if len(models) else []

    def _on_plane(self, task: Task, consensus: Consensus, plane: Plane, flat: bool) -> Verdict:
        clause = "the scene is planar or the camera only turned, which leaves F free: fit 'homography'"
        return Verdict(Refusal('degenerate', clause) if flat else None, {'planar': flat})


class RelativePoseTraits(_EpipolarTraits):
    def _starts(self, task: Task, consensus: Consensus, plane: Plane, sampler: Sampler) -> list[np.ndarray]:
        return plane_poses(task, consensus)

    def _on_plane(self, task: Task, consensus: Consensus, plane: Plane, flat: bool) -> Verdict:
        rotation, infinity = plane_at_infinity(task, consensus, plane)
        turned = np.mean(infinity.members[consensus.inliers]) >= DOMINANT
        if turned and (flat or parallax_significance(task, consensus, infinity) < SIGNIFICANT):
            clause = 'a pure rotation explains them, which leaves the direction of travel free'
            return Verdict(Refusal('degenerate', clause), {'rotation': rotation})
        return Verdict(None, {'planar': flat})

    def twins(self, task: Task, consensus: Consensus) -> Iterator[Twin]:
        """Only matches off a plane, or behind a camera of one pose, tell the plane's two poses apart."""
        plane = dominant_plane(task, consensus)
        if plane is None or not (poses := plane_poses(task, consensus)):
            return
        second = max(poses, key=lambda pose: float(np.linalg.norm(pose - consensus.model)))
        other = self.steadied(task, settle(task.with_bound(consensus.noise_bound), second)).model
        if not same_answer(other, consensus.model):
            away = described(*degrees_apart(other, consensus.model))
            clause = f'the scene is planar, and a pose with {away} fits it as well'
            yield Twin(other, clause, max(consensus.noise_bound, plane.bound / 2))

    def steadied(self, task: Task, consensus: Consensus) -> Consensus:
        """Refitted without what chance inliers add, where they are many."""
        return consensus

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        yield from rotation_deviation(task, consensus)
        radians = loosest(steady_covariance(task, consensus)[:3, :3])
        yield radians, f'they fix the direction of travel only to {np.degrees(radians):.0f} degrees'
