"""The pose of one scan in the local map: from the prediction, then from other starts, then by a search."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from robust_perception.compiled import together
from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import (
    inverse,
    make_pose,
    rotated_covariance,
    scaled,
    step_between,
    turn_by,
    turn_of,
)
from robust_perception.scans.deskewing import velocity_of
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.global_search import search
from robust_perception.scans.local_map import LocalMap, raised
from robust_perception.scans.map_alignment import COARSE, converge, polish
from robust_perception.scans.map_evidence import MapEvidence, Patches, PatchFinder, weigh_in_map
from robust_perception.scans.preparation import beyond_body
from robust_perception.scans.refinement import Stage
from robust_perception.scans.usability import unusable
from robust_perception.scans.verification import Prior
from robust_perception.slam.odometry.prediction import Prediction
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.scan_match import Match, Scene
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import TYPICAL_RANGE

# Other starts are tried under the first share of the usual overlap, and a search under the second.
_DOUBTFUL, _POOR = 0.8, 0.5
# The score that another start must gain, so that a scene that repeats does not draw the pose off.
_MARGIN = 0.1
# What a pose loses of its score for each factor of e in its squared distance from the predictions.
_SURPRISE = 0.3
# A motion bears out a prediction within this squared Mahalanobis distance, give or take a part of a voxel.
_EXPECTED, _RESOLUTION = 30.0, 0.3
# Beyond this one it is a leap, which takes a search to confirm.
_LEAP = 1000.0
# Surfaces that lie within so many metres may be a passer-by.
_PASSER_BY = 0.75
# The share of a scan that is flat where it shows a place, and not dust.
_SOLID = 0.3
# ICP can stop short of a pose that moves a typical point this many voxels from its start.
# Poses within the second of each other are the same.
_BASIN, _ALIKE = 6.0, 0.7
# A scan of fewer points has many local minima and rough scores, so several of its starts are polished.
_SPARSE, _POLISHED = 3000, 3
# A turn of about 14 degrees each way about each axis, and twice that about z.
_TURNS = [
    make_pose(turn_by(0.25 * sign * each)) for each in (*np.eye(3), 2 * np.eye(3)[2]) for sign in (1, -1)
]
_NUDGES = [np.eye(4), *(make_pose(turn_by(0.1 * sign * each)) for each in np.eye(3) for sign in (1, -1))]


class ScanMatcher:
    """For one scan. While `first` is the only scan before it, the scene is built anew at each velocity."""

    def __init__(
        self,
        scene: Scene,
        first: Reference | None,
        predictions: list[Prediction],
        is_proven: bool,
        seconds: float,
        tilt: float,
        finder: PatchFinder,
        settings: ScanOdometrySettings,
    ) -> None:
        """`seconds` have passed since the scan before, or 0 if that says nothing of the velocity."""
        self._scene, self._first, self._seconds, self._tilt = scene, first, seconds, tilt
        self._predictions, self._is_proven = predictions, is_proven
        # That of the motion model, so that an aid that is too sure of itself cannot hold the scan back.
        self._spread = rotated_covariance(predictions[-1].covariance, scene.start[:3, :3])
        self._finder, self._settings, self._voxel = finder, settings, scene.local_map.voxel

    def passes(self, match: Match, least_overlap: float = 0.0) -> bool:
        overlap, conflict, _ = match.evidence
        return (
            overlap >= max(least_overlap, self._settings.min_overlap)
            and conflict <= self._settings.max_conflict
        )

    def tracked(self, cloud: RawCloud, motions: list[np.ndarray], usual: float) -> Match:
        """The best fit from the first of these motions, or in doubt from any of them."""
        best = self._match(cloud, motions[0])
        tried, polished, is_sparse = [best], 1, len(best.points) < _SPARSE
        if not (self.passes(best, _DOUBTFUL * usual) and self.is_expected(best)):
            stride, polished = make_pose(None, motions[0][:3, 3]), _POLISHED if is_sparse else 1
            turned = [motions[0] @ each for each in _TURNS]
            starts = [*motions[1:], np.eye(4), scaled(stride, 0.5) @ motions[0], *turned]
            for each in [cloud] if cloud.sweep.path is None else [cloud, _without_imu(cloud)]:
                tried += self._from_starts(each, starts, best, polished)
            best = reduce(self.better, tried)
        elif not is_sparse or self._voxels_between(motions[0], best.motion) < _BASIN:
            return best
        if is_sparse:
            tried += self._from_starts(best.cloud, [best.motion @ each for each in _NUDGES], best, polished)
        best = reduce(self.better, tried)
        return best._replace(rivalry=self._rivalry(best, tried))

    def is_expected(self, match: Match) -> bool:
        return self._distance(match.motion, self._predictions) < _EXPECTED

    def is_leap(self, match: Match) -> bool:
        return self._distance(match.motion, self._predictions) > _LEAP

    def disputes(self, match: Match, wheels: Prediction) -> bool:
        return (
            self._keeps_pace(match, wheels)
            or self._distance(match.motion, [wheels], _RESOLUTION / 5) > _EXPECTED
        )

    def held_to(self, match: Match, wheels: Prediction) -> Match | None:
        """The fit that proven wheels predict, if what the scan sets against them may be moving.

        A small thing may, however long it has stood. So may new surfaces, unless they look like a place.
        """
        scene, predicted = match.scene, match.scene.start @ wheels.motion
        shift = (predicted - match.fit.pose)[:3, 3]
        is_small = match.fit.spread_of_support(shift) < _PASSER_BY
        if not is_small and not match.lasting.free.size:
            return None
        fit = polish(scene.local_map, match.points, predicted, True, shift if is_small else None)
        moves = is_small or self._keeps_pace(match, wheels) or fit.free.size < match.lasting.free.size
        if moves or not self.is_expected(match) or not self.is_solid(match):
            evidence = self._weigh(scene, match.patches, fit.pose)
            return Match(scene, match.cloud, match.points, match.patches, fit, evidence, fit)
        return None

    def is_solid(self, match: Match) -> bool:
        return bool(match.cloud.scan(self._voxel, self._settings).surface.flat.mean() > _SOLID)

    def is_poor(self, match: Match, usual: float) -> bool:
        return not self.passes(match, _POOR * usual)

    def searched(self, cloud: RawCloud, prior: Prior) -> Match | Refusal:
        scene, settings = self._scene, self._settings
        scan = cloud.scan(self._voxel, settings)
        found = unusable(scan, 'scan') or search(
            scan, scene.keyframe.cloud.scan(self._voxel, settings), settings, prior
        )
        if isinstance(found, Refusal):
            return found
        return self._match(cloud, inverse(scene.start) @ scene.keyframe.pose @ found.pose)._replace(
            search=found
        )

    def better(self, match: Match, other: Match) -> Match:
        gain = other.evidence.score - match.evidence.score
        gain += 0.0 if other.search else self._surprise(match.motion) - self._surprise(other.motion)
        return other if (self.passes(other), gain) > (self.passes(match), _MARGIN) else match

    def downsampled(self, cloud: RawCloud) -> np.ndarray:
        return raised(for_matching(cloud, self._voxel, self._settings), self._tilt)

    def _from_starts(
        self, cloud: RawCloud, starts: list[np.ndarray], known: Match, count: int
    ) -> list[Match]:
        """At most so many of the best, each unlike the others and unlike the one that is known."""
        is_known = cloud is known.cloud
        scene, points, patches = (
            (known.scene, known.points, known.patches) if is_known else self._prepared(cloud)
        )
        poses = [converge(scene.local_map, points, scene.start @ start, self._spread) for start in starts]
        motions = inverse(scene.start) @ poses
        scores = [self._weigh(scene, patches, pose).score for pose in poses]
        chosen = [known.motion] * is_known
        for k in np.argsort([self._surprise(each) for each in motions] - np.array(scores))[: count + 2]:
            if all(self._voxels_between(each, motions[k]) > _ALIKE for each in chosen):
                chosen.append(motions[k])
        return [self._match(cloud, each) for each in chosen[is_known:][:count]]

    def _rivalry(self, best: Match, others: list[Match]) -> np.ndarray:
        """Each counts by its odds. A step in a free direction is left to the prediction."""
        merits = np.array([each.evidence.score - self._surprise(each.motion) for each in (best, *others)])
        odds = np.exp(np.minimum(merits[1:] - merits[0], 0) / _MARGIN)
        steps = np.array([step_between(best.fit.pose, each.fit.pose) for each in others])
        fixed = best.fit.fixed
        steps = fixed @ np.linalg.solve(np.hstack([fixed, best.fit.free]), steps.T)[: fixed.shape[1]]
        return steps * odds @ steps.T / odds.sum()

    def _keeps_pace(self, match: Match, wheels: Prediction) -> bool:
        """Whether what the scan has matched seems to go along with the robot."""
        return _length(match.motion, self._voxel) < _length(wheels.motion, self._voxel) / 2

    def _voxels_between(self, motion: np.ndarray, other: np.ndarray) -> float:
        return _length(inverse(motion) @ other, self._voxel)

    def _surprise(self, motion: np.ndarray) -> float:
        """What a motion loses of its score for being far from every prediction. Their tails are heavy."""
        # Proven wheels count even where a velocity would explain the motion, as it does after a gap.
        views = [self._predictions, self._predictions[:1]][: 1 + self._is_proven]
        return float(_SURPRISE * np.mean([np.log1p(self._distance(motion, each) / 6) for each in views]))

    def _distance(
        self, motion: np.ndarray, predictions: list[Prediction], voxels: float = _RESOLUTION
    ) -> float:
        """From the nearest prediction. Errors that ICP cannot resolve do not count."""
        finest = np.diag(np.repeat([voxels * self._voxel, voxels / TYPICAL_RANGE], 3) ** 2)
        errors = [(step_between(each.motion, motion), each.covariance + finest) for each in predictions]
        return float(min(error @ np.linalg.solve(covariance, error) for error, covariance in errors))

    def _match(self, cloud: RawCloud, motion: np.ndarray) -> Match:
        match = self._fitted(cloud, motion, COARSE)
        if not self._seconds:
            return match
        velocity = velocity_of(match.motion, self._seconds)
        if not cloud.sweep.is_bent_at(velocity, self._voxel):
            return match
        return self._fitted(cloud.moving(velocity), match.motion, COARSE[1:])

    def _fitted(self, cloud: RawCloud, motion: np.ndarray, stages: tuple[Stage, ...]) -> Match:
        scene, points = self._scene_for(cloud), self.downsampled(cloud)
        local_map, guess = scene.local_map, scene.start @ motion
        jobs: tuple[Callable[[], Any], ...] = (
            lambda: polish(local_map, points, converge(local_map, points, guess, self._spread, stages)),
            lambda: self._patches(scene, points),
        )
        fit, patches = together(*jobs)
        return Match(
            scene, cloud, points, patches, fit, self._weigh(scene, patches, fit.pose), fit.by_lasting()
        )

    def _patches(self, scene: Scene, points: np.ndarray) -> Patches:
        _ = scene.keyframe.cloud.scan(self._voxel, self._settings).free_space  # The check needs it next.
        return self._finder.patches(points, self._voxel)

    def _prepared(self, cloud: RawCloud) -> tuple[Scene, np.ndarray, Patches]:
        points = self.downsampled(cloud)
        return self._scene_for(cloud), points, self._finder.patches(points, self._voxel)

    def _weigh(self, scene: Scene, patches: Patches, pose: np.ndarray) -> MapEvidence:
        keyframe = scene.keyframe.cloud.scan(self._voxel, self._settings)
        return weigh_in_map(patches, pose, scene.local_map, keyframe, scene.keyframe.pose)

    def _scene_for(self, cloud: RawCloud) -> Scene:
        """The first scan had no velocity, so it takes that of the second, and shares its trust in the IMU."""
        if self._first is None or self._first.cloud.sweep.times is None:
            return self._scene
        first = self._first.cloud.moving(cloud.sweep.velocity)
        first = _without_imu(first) if cloud.sweep.path is None else first
        pose, local_map = self._first.pose @ first.sweep.to_middle(), LocalMap(self._voxel)
        local_map.add(self.downsampled(first), pose)
        return Scene(local_map, Reference(first, pose), pose)


def for_matching(cloud: RawCloud, voxel: float, settings: ScanOdometrySettings) -> np.ndarray:
    return beyond_body(downsample(cloud.usable(settings), voxel)[0], voxel)


def _length(motion: np.ndarray, voxel: float) -> float:
    """How many voxels it moves a typical point."""
    return float(np.linalg.norm(motion[:3, 3]) / voxel + TYPICAL_RANGE * np.linalg.norm(turn_of(motion)))


def _without_imu(cloud: RawCloud) -> RawCloud:
    return cloud.swept(cloud.sweep._replace(path=None, has_shifts=False))
