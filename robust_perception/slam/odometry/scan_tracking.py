"""Odometry from scan to scan: its start, its local map, and what becomes of it after a loss.

A step returns a new `Track`. Its scan enters the local map only as the next step begins, so the latest scan
can be solved again.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse
from robust_perception.scans.map_evidence import PatchFinder
from robust_perception.scans.planar.alignment import levelled
from robust_perception.slam.odometry.aids.aiding import Aids, AidState, Outlook
from robust_perception.slam.odometry.correction import Correction, matcher_for
from robust_perception.slam.odometry.drift import Drift
from robust_perception.slam.odometry.located import Located
from robust_perception.slam.odometry.prediction import (
    UNKNOWN_COVARIANCE,
    MotionModel,
)
from robust_perception.slam.odometry.raw_cloud import Reference
from robust_perception.slam.odometry.scan_match import Scene
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.track import STUCK_SCANS, Taken, Track

STALE = 'stale'
_MEMORY_VOXELS = 200
# The chosen voxel changes once the scans have asked for one this many times as large or as small.
_VOXEL_CHANGE = 1.4

Placed = tuple[Track | None, Located | Refusal]


class Tracker:
    def __init__(self, aids: Aids) -> None:
        self._aids, self._finder = aids, PatchFinder()

    def step(
        self, track: Track | None, taken: Taken, settings: ScanOdometrySettings, searches: bool = False
    ) -> Placed:
        """With no track, the base is put at the origin. `searches` skips tracking."""
        if refusal := taken.cloud.too_few(settings):
            return track, refusal
        if track is None:
            origin = inverse(taken.sensor_from_base)
            return self._begin(taken, levelled(origin) if taken.cloud.is_planar else origin, settings)
        if taken.cloud.is_planar != track.scene.keyframe.cloud.is_planar:
            now, before = ('2D', '3D') if taken.cloud.is_planar else ('3D', '2D')
            return track, Refusal('degenerate', f'the scan is {now}, and those before it were {before}')
        track = _caught_up(track, settings)
        correction = Correction(self._aids, self._finder, track, taken, settings)
        if correction.is_stale():
            return track, Refusal(
                STALE, 'the wheels move, but the driver repeats an old cloud under new stamps'
            )
        found = correction.run(searches)
        if not isinstance(found, Refusal):
            return found
        found = found.with_figures(voxel=track.scene.local_map.voxel)
        track = replace(track, lost_scans=track.lost_scans + 1)
        if 0 < settings.restart_after <= track.lost_scans and (
            begun := self._begin(taken, track.scene.start, settings)[0]
        ):
            # Added, so that a listener sees every restart as a jump.
            # The graph bridges it by the wheels, if there are any, and so has to know of their fault.
            walk = (track.drift.displaced() if track.aids.wheels.fault else track.drift).walk
            drift = Drift(track.drift.covariance + UNKNOWN_COVARIANCE, walk=walk)
            lost = f'lost for {track.lost_scans} scans (restart_after)'
            reason = f'{lost}, so odometry goes on from its last pose: {found.reason}'
            return replace(begun, drift=drift), Refusal('restarted', reason).with_figures(**found.figures)
        advice = '. To go on from here, call ~/reset or set restart_after' * (track.lost_scans >= STUCK_SCANS)
        return track, found.extended(advice)

    def _begin(self, taken: Taken, origin: np.ndarray, settings: ScanOdometrySettings) -> Placed:
        time, stamp = taken.middle
        outlook = Outlook(self._aids, AidState(), taken.mounts, stamp, stamp)
        cloud = taken.cloud.swept(outlook.shaped(taken.cloud.sweep))
        # In a corridor, with no velocity yet, only wheels could say how far the robot goes.
        begun = matcher_for(cloud).begin(cloud, settings, may_slide=outlook.has_wheels)
        if isinstance(begun, Refusal):
            return None, begun
        local_map: Any = begun[0]
        points, pose = begun[1], origin @ cloud.sweep.to_middle()
        scene, voxel = Scene(local_map, Reference(cloud, pose), pose), local_map.voxel
        aids = outlook.learnt(pose, np.zeros((6, 6)), None, MotionModel(), taken.receipt)
        track = Track(
            scene,
            time,
            stamp,
            [points],
            pose,
            object(),
            taken.cloud.points,
            Reference(cloud, origin),
            aids=aids,
            mounts=taken.mounts,
            wanted_voxel=voxel,
        )
        return track, Located(origin, np.zeros((6, 6)), cloud, pose, voxel, 'origin', run=track.run)


def _caught_up(track: Track, settings: ScanOdometrySettings) -> Track:
    """With the last scan in its local map, and that at the voxel that is now wanted."""
    local_map = track.scene.local_map
    if track.unmapped:
        local_map.add(
            track.unmapped.pop(),
            track.scene.start,
            track.travel,
            _MEMORY_VOXELS * local_map.voxel,
            track.is_doubted,
        )
    voxel = settings.voxel or track.wanted_voxel
    if abs(np.log(voxel / local_map.voxel)) <= (0 if settings.voxel else np.log(_VOXEL_CHANGE)):
        return track
    return replace(track, scene=track.scene._replace(local_map=local_map.resampled(voxel, track.travel)))
