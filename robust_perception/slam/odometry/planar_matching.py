"""The pose of one 2D scan in the local map: from the prediction, then from other starts, then by a search."""

from functools import reduce

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, make_pose, scaled, transform
from robust_perception.scans.kd_tree import nearest
from robust_perception.scans.map_alignment import MapFit
from robust_perception.scans.map_evidence import MapEvidence
from robust_perception.scans.planar.alignment import ALL, AXES, FINE, PLANE, Fit, align, level_pose
from robust_perception.scans.planar.evidence import weigh_source
from robust_perception.scans.planar.flatness import LASER_VOXEL, is_solid, unusable
from robust_perception.scans.planar.local_map import PlanarLocalMap
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.planar.search import MARGIN, search
from robust_perception.scans.verification import Prior
from robust_perception.slam.odometry.matcher import ALIKE, DOUBTFUL, PASSER_BY, Matcher
from robust_perception.slam.odometry.prediction import Prediction
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.scan_match import Match, Scene
from robust_perception.slam.odometry.settings import ScanOdometrySettings

_TURNS = [level_pose(0, 0, yaw) for yaw in (0.2, -0.2, 0.45, -0.45)]
# A guess is never surer than this, in voxels and radians.
_LEAST_PRIOR = np.array([0.5, 0.5, 0.03])
# A line is lasting once so many scans have seen it. This share of such lines bears out a pose, against one
# that is so many voxels away.
_LASTING, _BEARING_OUT, _APART = 3, 0.15, 2.5
_OUT_OF_PLANE, _NO_TERMS = np.eye(6)[:, 2:5], np.empty((0, 0))


class PlanarMatcher(Matcher):
    @staticmethod
    def begin(
        cloud: RawCloud, settings: ScanOdometrySettings, may_slide: bool
    ) -> tuple[PlanarLocalMap, PlanarScan] | Refusal:
        scan = cloud.planar_scan(settings.voxel or LASER_VOXEL, settings)
        refusal = unusable(scan, 'scan')
        if not (refusal or may_slide) and align(scan, scan, np.eye(4), FINE).directions()[1].size:
            refusal = Refusal('degenerate', 'the scan can slide or turn along itself, as in a corridor')
        return refusal.with_figures(voxel=scan.voxel) if refusal else (PlanarLocalMap(scan.voxel), scan)

    def tracked(self, cloud: RawCloud, motions: list[np.ndarray], usual: float) -> Match:
        best = self._match(cloud, motions[0])
        if self.passes(best, DOUBTFUL * usual) and self.is_expected(best):
            return best
        half = scaled(make_pose(None, motions[0][:3, 3]), 0.5)
        tried, starts = [best], [motions[0], best.motion]
        for start in [*motions[1:], np.eye(4), half @ motions[0], *(motions[0] @ _TURNS)]:
            if all(self._voxels_between(start, each) > ALIKE for each in starts):
                starts.append(start)
                tried.append(self._match(cloud, start))
        best = reduce(self.better, tried)
        return best._replace(rivalry=self._rivalry(best, tried))

    def searched(self, cloud: RawCloud, prior: Prior) -> Match | Refusal:
        scan, scene = cloud.planar_scan(self._voxel, self._settings), self._scene_for(cloud)
        # Most of a scan lies in a map that has just been made, so a pose needs less than a stranger's does.
        least = -MARGIN / 2 if prior.overlapping else MARGIN
        found = unusable(scan, 'scan') or search(scan, scene.local_map.scan, self._settings, least)
        if isinstance(found, Refusal):
            return found
        pose = make_pose(found.pose[:3, :3], np.append(found.pose[:2, 3], scene.start[2, 3]))
        ends = (found.true_matches[:, 3:] - scene.keyframe.pose[:3, 3]) @ scene.keyframe.pose[:3, :3]
        found.true_matches[:, 3:] = ends  # They are shown from the keyframe.
        match = self._match(cloud, inverse(scene.start) @ pose)._replace(search=found)
        if prior.overlapping and self.is_leap(match):  # A laser that dips to the floor sees a wall that fits.
            return Refusal('no_consensus', 'it fits only far from its prediction, which one scan cannot show')
        return match

    def held_to(self, match: Match, wheels: Prediction) -> Match | None:
        """A small thing may move, however long it has stood. So may a line that few scans have seen."""
        scan, scene = match.points, match.scene
        predicted = scene.start @ wheels.motion
        shift = (inverse(match.fit.pose) @ predicted)[:2, 3]
        resists = 2 * (scan.normals @ shift) ** 2 > shift @ shift
        points = scan.points[resists]
        if not resists.any() or resists.all():
            return None
        lines = scene.local_map.scan

        def lasting(pose: np.ndarray, voxels: float) -> int:
            partners = nearest(lines.tree, transform(pose, points), voxels * self._voxel)
            return int(np.count_nonzero(lines.support[partners[partners >= 0]] >= _LASTING))

        def held_at(own: PlanarScan) -> Fit:
            """Wheels miss a jolt that turns the robot, and what moves cannot turn the walls."""
            starts = predicted, make_pose(match.fit.pose[:3, :3], predicted[:3, 3])
            return max(
                (self._aligned(scene, own, each, FINE) for each in starts), key=lambda fit: fit.matched
            )

        # A laser that dips sees the floor as a wall that moves, while the real ones bear out the wheels.
        close = held_at(scan)
        is_apart = scan.gap(close.pose, match.fit.pose) > _APART
        if is_apart and lasting(close.pose, 1) > max(_BEARING_OUT * len(points), _LASTING):
            return self._judged(scene, match.cloud, scan, close)
        is_small = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)) < PASSER_BY / 2
        if not is_small and 2 * lasting(match.fit.pose, 2) >= len(points):
            return None
        others = PlanarScan.of_rows(scan.placed(np.eye(4))[~resists], scan.voxel)
        held = self._judged(scene, match.cloud, scan, held_at(others))
        # What the wheels contradict in a place that they fix anyway is no passer-by.
        return held if held.fit.free.size else None

    def is_solid(self, match: Match) -> bool:
        return is_solid(match.points)

    def has_view(self, match: Match) -> bool:
        return True

    def wanted_voxel(self, match: Match) -> float:
        return LASER_VOXEL

    def _fitted(self, cloud: RawCloud, motion: np.ndarray, is_close: bool = False) -> Match:
        scene, scan = self._scene_for(cloud), cloud.planar_scan(self._voxel, self._settings)
        return self._judged(
            scene, cloud, scan, self._aligned(scene, scan, scene.start @ motion, ALL[is_close:])
        )

    def _aligned(self, scene: Scene, scan: PlanarScan, guess: np.ndarray, stages: np.ndarray) -> Fit:
        guess[2, 3] = scene.start[2, 3]
        least = np.diag((_LEAST_PRIOR * (self._voxel, self._voxel, 1)) ** 2)
        return align(scan, scene.local_map.scan, guess, stages, np.linalg.inv(self._spread[PLANE] + least))

    def _judged(self, scene: Scene, cloud: RawCloud, scan: PlanarScan, fit: Fit) -> Match:
        fixed, free = fit.directions()
        steps = np.zeros((6, 3))
        steps[AXES] = np.hstack([free, fixed]) * self._voxel
        count = free.shape[1]
        in_map = MapFit(
            fit.pose,
            np.hstack([steps[:, count:], _OUT_OF_PLANE]),
            steps[:, :count],
            _NO_TERMS,
            self._voxel,
            fit.covariance(fixed),
        )
        evidence = MapEvidence(*weigh_source(scan, scene.local_map.scan, fit.pose))
        return Match(scene, cloud, scan, None, in_map, evidence, in_map)

    def _scene_for(self, cloud: RawCloud) -> Scene:
        """The first scan had no velocity, so it takes that of the second."""
        if self._first is None or self._first.cloud.sweep.times is None:
            return self._scene
        first = self._first.cloud.moving(cloud.sweep.velocity)
        pose, local_map = self._first.pose @ first.sweep.to_middle(), PlanarLocalMap(self._voxel)
        local_map.add(first.planar_scan(self._voxel, self._settings), pose)
        return Scene(local_map, Reference(first, pose), pose)
