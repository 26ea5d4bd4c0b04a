"""The pose of one 3D scan in the local map: from the prediction, then from other starts, then by a search."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from robust_perception.compiled import together
from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import (
    inverse,
    make_pose,
    scaled,
    turn_by,
)
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.global_search import search
from robust_perception.scans.local_map import LocalMap, raised
from robust_perception.scans.map_alignment import COARSE, converge, polish
from robust_perception.scans.map_evidence import MapEvidence, Patches, weigh_in_map
from robust_perception.scans.preparation import better_voxel, beyond_body, sensor_voxel
from robust_perception.scans.usability import unusable
from robust_perception.scans.verification import Prior
from robust_perception.slam.odometry.matcher import ALIKE, DOUBTFUL, PASSER_BY, Matcher
from robust_perception.slam.odometry.prediction import Prediction
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.scan_match import Match, Scene
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# The share of a scan that is flat where it shows a place, and not dust.
_SOLID = 0.3
# ICP can stop short of a pose that moves a typical point this many voxels from its start.
_BASIN = 6.0
# A scan of fewer points has many local minima and rough scores, so several of its starts are polished.
_SPARSE, _POLISHED = 3000, 3
# A turn of about 14 degrees each way about each axis, and twice that about z.
_TURNS = [
    make_pose(turn_by(0.25 * sign * each)) for each in (*np.eye(3), 2 * np.eye(3)[2]) for sign in (1, -1)
]
_NUDGES = [np.eye(4), *(make_pose(turn_by(0.1 * sign * each)) for each in np.eye(3) for sign in (1, -1))]


class ScanMatcher(Matcher):
    @staticmethod
    def begin(
        cloud: RawCloud, settings: ScanOdometrySettings, may_slide: bool
    ) -> tuple[LocalMap, np.ndarray] | Refusal:
        voxel = settings.voxel or sensor_voxel(cloud.usable(settings))
        refusal = unusable(cloud.scan(voxel, settings), 'scan', may_slide)
        if refusal:
            return refusal.with_figures(voxel=voxel)
        return LocalMap(voxel), _for_matching(cloud, voxel, settings)

    def tracked(self, cloud: RawCloud, motions: list[np.ndarray], usual: float) -> Match:
        best = self._match(cloud, motions[0])
        tried, polished, is_sparse = [best], 1, len(best.points) < _SPARSE
        if not (self.passes(best, DOUBTFUL * usual) and self.is_expected(best)):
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

    def held_to(self, match: Match, wheels: Prediction) -> Match | None:
        """A small thing may move, however long it stood. So may new surfaces that look like no place."""
        scene, predicted = match.scene, match.scene.start @ wheels.motion
        shift = (predicted - match.fit.pose)[:3, 3]
        is_small = match.fit.spread_of_support(shift) < PASSER_BY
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

    def has_view(self, match: Match) -> bool:
        return match.scene.keyframe.cloud.scan(self._voxel, self._settings).has_view

    def wanted_voxel(self, match: Match) -> float:
        return better_voxel(match.points, len(match.cloud.returns(self._settings)[0]), self._voxel)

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

    def downsampled(self, cloud: RawCloud) -> np.ndarray:
        return raised(_for_matching(cloud, self._voxel, self._settings), self._tilt)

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
            if all(self._voxels_between(each, motions[k]) > ALIKE for each in chosen):
                chosen.append(motions[k])
        return [self._match(cloud, each) for each in chosen[is_known:][:count]]

    def _fitted(self, cloud: RawCloud, motion: np.ndarray, is_close: bool = False) -> Match:
        stages = COARSE[is_close:]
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


def _for_matching(cloud: RawCloud, voxel: float, settings: ScanOdometrySettings) -> np.ndarray:
    return beyond_body(downsample(cloud.usable(settings), voxel)[0], voxel)


def _without_imu(cloud: RawCloud) -> RawCloud:
    return cloud.swept(cloud.sweep._replace(path=None, has_shifts=False))
