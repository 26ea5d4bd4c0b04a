"""The pose of one scan in the local map: from the prediction, then from other starts, then by a search."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
)
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.deskewing import velocity_of
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.global_search import search
from robust_perception.scans.local_map import LocalMap, raised
from robust_perception.scans.map_alignment import COARSE, MapFit, converge, polish
from robust_perception.scans.map_evidence import MapEvidence, Patches, PatchFinder, weigh_in_map
from robust_perception.scans.preparation import beyond_body
from robust_perception.scans.refinement import Stage
from robust_perception.scans.usability import unusable
from robust_perception.scans.verification import Prior
from robust_perception.slam.odometry.prediction import Prediction
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.settings import ScanOdometrySettings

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
# Surfaces that cross less of a motion than the first, and lie within so many metres, may be a passer-by.
_PASSER_BY, _PASSER_BY_SIZE = 0.05, 0.75
# A turn of about 14 degrees each way about each axis, and twice that about z.
_TURNS = [
    make_pose(turn_by(0.25 * sign * each)) for each in (*np.eye(3), 2 * np.eye(3)[2]) for sign in (1, -1)
]


class Scene(NamedTuple):
    """What a scan is matched against."""

    local_map: LocalMap
    keyframe: Reference
    start: np.ndarray
    """The pose of the scan before."""


class Match(NamedTuple):
    scene: Scene
    cloud: RawCloud
    points: np.ndarray
    """Deskewed and downsampled."""
    patches: Patches
    fit: MapFit
    evidence: MapEvidence
    search: Alignment | None = None

    @property
    def motion(self) -> np.ndarray:
        return inverse(self.scene.start) @ self.fit.pose


class ScanMatcher:
    """For one scan. While `first` is the only scan before it, the scene is built anew at each velocity."""

    def __init__(
        self,
        scene: Scene,
        first: Reference | None,
        predictions: list[Prediction],
        seconds: float,
        tilt: float,
        finder: PatchFinder,
        settings: ScanOdometrySettings,
    ) -> None:
        """`seconds` have passed since the scan before, or 0 if that says nothing of the velocity."""
        self._scene, self._first, self._seconds, self._tilt = scene, first, seconds, tilt
        self._predictions = predictions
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
        if self.passes(best, _DOUBTFUL * usual) and self.is_expected(best):
            return best
        stride = make_pose(None, motions[0][:3, 3])
        starts = [
            *motions[1:],
            np.eye(4),
            scaled(stride, 0.5) @ motions[0],
            *(motions[0] @ each for each in _TURNS),
        ]
        clouds = [cloud] if cloud.sweep.path is None else [cloud, _without_imu(cloud)]
        for each in clouds:
            scene, points, patches = self._prepared(each) if each is not best.cloud else best[:1] + best[2:4]
            poses = [converge(scene.local_map, points, scene.start @ start, self._spread) for start in starts]
            pose = max(
                poses,
                key=lambda pose: (
                    self._weigh(scene, patches, pose).score - self._surprise(inverse(scene.start) @ pose)
                ),
            )
            best = self.better(best, self._match(each, inverse(scene.start) @ pose))
        return best

    def is_expected(self, match: Match) -> bool:
        return self._distance(match.motion, self._predictions) < _EXPECTED

    def is_leap(self, match: Match) -> bool:
        return self._distance(match.motion, self._predictions) > _LEAP

    def bears_out(self, match: Match, prediction: Prediction) -> bool:
        return self._distance(match.motion, [prediction], _RESOLUTION / 5) < _EXPECTED

    def held_to(self, match: Match, prediction: Prediction) -> Match | None:
        """The fit that an aid predicts, if no more surface speaks against that than a passer-by could be."""
        scene, predicted = match.scene, match.scene.start @ prediction.motion
        if match.fit.spread_of_support((predicted - match.fit.pose)[:3, 3]) > _PASSER_BY_SIZE:
            return None
        fit = polish(scene.local_map, match.points, predicted, _PASSER_BY)
        held = match._replace(fit=fit, evidence=self._weigh(scene, match.patches, fit.pose), search=None)
        return held if fit.free.size and self.bears_out(held, prediction) else None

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

    def _surprise(self, motion: np.ndarray) -> float:
        """What a motion loses of its score for being far from every prediction. Their tails are heavy."""
        return float(_SURPRISE * np.log1p(self._distance(motion, self._predictions) / 6))

    def _distance(
        self, motion: np.ndarray, predictions: list[Prediction], voxels: float = _RESOLUTION
    ) -> float:
        """From the nearest prediction. Errors that ICP cannot resolve do not count."""
        finest = np.diag(np.repeat([voxels * self._voxel, voxels / 50], 3) ** 2)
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
        return Match(scene, cloud, points, patches, fit, self._weigh(scene, patches, fit.pose))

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


def _without_imu(cloud: RawCloud) -> RawCloud:
    return cloud.swept(cloud.sweep._replace(path=None, has_shifts=False))
