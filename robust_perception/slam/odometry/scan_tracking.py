"""From scan to scan: predict, track, search when tracking fails, and renew the keyframe.

A step returns a new `Track` and changes nothing, so the latest scan can be solved again.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    covariance_at,
    inverse,
    orthonormalised,
    pose_error,
    rotated_covariance,
)
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.deskewing import motion_at, velocity_of
from robust_perception.scans.global_search import search
from robust_perception.scans.preparation import choose_voxel
from robust_perception.scans.scan import Scan
from robust_perception.scans.tracking import track
from robust_perception.scans.usability import too_few_points, unusable
from robust_perception.scans.verification import Prior
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.settings import ScanOdometrySettings

UNKNOWN_COVARIANCE = 1e6 * np.eye(6)
_KEYFRAME_VOXELS, _LONGEST_STEP_VOXELS = 15, 30
_STUCK_SCANS = 3
# The last motion is extended by at most this many of its own durations.
_LONGEST_PREDICTION = 5.0


@dataclass(frozen=True, eq=False)
class Track:
    reference: Reference | None = None
    pose: np.ndarray | None = None
    """The sensor in the world, at `time`, which is the middle of the last sweep."""
    time: int = 0
    velocity: np.ndarray | None = None
    """Since the pose before, `duration` nanoseconds earlier."""
    duration: int = 0
    chosen_voxel: float = 0.0
    lost_scans: int = 0
    at_keyframe: bool = False
    """`pose` is that of the reference."""

    def predict(self, time: int) -> np.ndarray | None:
        if self.pose is None or self.velocity is None:
            return self.pose
        elapsed = min(time - self.time, _LONGEST_PREDICTION * self.duration)
        return self.pose @ motion_at(self.velocity, elapsed / SECOND)

    def velocity_to(self, pose: np.ndarray, time: int) -> np.ndarray | None:
        # After a loss the robot may have been carried, which is no velocity to go on.
        if self.pose is None or self.lost_scans or time <= self.time:
            return None
        return velocity_of(inverse(self.pose) @ pose, (time - self.time) / SECOND)


class Located(NamedTuple):
    """A scan placed in the world."""

    pose: np.ndarray
    """Of the sensor, at the stamp."""
    covariance: np.ndarray
    scan: Scan
    scan_pose: np.ndarray
    how: str
    """`origin`, `tracked` or `searched`."""
    alignment: Alignment | None = None
    reference_pose: np.ndarray = np.eye(4)

    def summary(self) -> dict[str, Any]:
        values: dict[str, Any] = {'solved_by': self.how, 'voxel': self.scan.surface.voxel}
        if found := self.alignment:
            values.update(overlap=found.overlap, conflict=found.conflict)
            if self.how == 'searched':
                values['searched_by'] = found.solved_by
                values.update(
                    noise_bound=found.noise_bound, levelled=found.levelled, certified=found.gap == 0
                )
                values.update(matches=found.matches, true_matches=len(found.true_matches))
        return values


def step(
    state: Track,
    cloud: RawCloud,
    time: int,
    guess: np.ndarray | None,
    origin: np.ndarray,
    settings: ScanOdometrySettings,
) -> tuple[Track, Located | Refusal]:
    """Place one scan. With no guess it is searched for. With no reference it is put at `origin`."""
    cloud, middle = cloud.moving(state.velocity), time + round(cloud.sweep.middle * SECOND)
    voxel = settings.voxel or state.chosen_voxel
    if not voxel:
        points = cloud.usable(settings)
        if refusal := too_few_points(points, 'scan'):
            return state, refusal
        voxel = choose_voxel(points)
    scan = cloud.scan(voxel, settings)
    if isinstance(scan, Refusal):
        return state, scan
    if refusal := unusable(scan, 'scan'):
        return replace(state, lost_scans=state.lost_scans + 1), refusal

    # Kept from the first usable scan on, so that the reference is not prepared anew for each.
    state = replace(state, chosen_voxel=0.0 if settings.voxel else voxel)
    if state.reference is None:
        first = Reference(cloud, origin, is_origin=True)
        located = Located(origin, first.covariance, scan, origin, 'origin')
        return Track(first, origin, middle, chosen_voxel=state.chosen_voxel, at_keyframe=True), located

    reference = state.reference
    guess = None if guess is None else guess @ cloud.sweep.to_middle(state.velocity)
    found = _locate(scan, reference, guess, settings, state.lost_scans)
    if isinstance(found, Refusal):
        return _lose(state, cloud, middle, found, settings)
    velocity = state.velocity_to(found.pose, middle) if _was_driven(state, found) else None
    if velocity is not None and cloud.sweep.is_bent_at(velocity, voxel):
        state, cloud, found = _deskew(state, cloud, velocity, found, settings)
        reference, velocity = state.reference or reference, state.velocity_to(found.pose, middle)
    bending, extrapolation = cloud.sweep.covariances(velocity, state.velocity, voxel)
    if renews := _needs_keyframe(reference, found, settings):
        reference = Reference(cloud, found.pose, found.covariance + bending)
    after = Track(
        reference, found.pose, middle, velocity, middle - state.time, state.chosen_voxel, at_keyframe=renews
    )
    at_stamp = found.pose @ inverse(cloud.sweep.to_middle(velocity))
    return after, found._replace(pose=at_stamp, covariance=found.covariance + bending + extrapolation)


def _was_driven(state: Track, found: Located) -> bool:
    """A long step that took a search means that the robot was carried."""
    if found.how == 'tracked' or state.pose is None:
        return True
    return pose_error(found.pose, state.pose)[0] < _LONGEST_STEP_VOXELS * found.scan.surface.voxel


def _deskew(
    state: Track, cloud: RawCloud, velocity: np.ndarray, found: Located, settings: ScanOdometrySettings
) -> tuple[Track, RawCloud, Located]:
    """Track again at a new velocity, which also serves a keyframe just before this scan that had none."""
    renewed, reference, voxel = state, state.reference, found.scan.surface.voxel
    assert reference is not None
    if state.at_keyframe and reference.cloud.sweep.velocity is None:
        reference = reference.deskewed(velocity, voxel)
        renewed = replace(state, reference=reference, pose=reference.pose)
    cloud = cloud.moving(velocity)
    scan = cloud.scan(voxel, settings)
    again = scan if isinstance(scan, Refusal) else _locate(scan, reference, found.pose, settings)
    return (state, cloud, found) if isinstance(again, Refusal) else (renewed, cloud, again)


def _locate(
    scan: Scan,
    reference: Reference,
    guess: np.ndarray | None,
    settings: ScanOdometrySettings,
    lost_scans: int = 0,
) -> Located | Refusal:
    target = reference.cloud.scan(scan.surface.voxel, settings)
    if isinstance(target, Refusal):
        return target
    how, alignment = 'tracked', None
    if guess is not None:
        start = inverse(reference.pose) @ guess
        alignment = track(scan, target, start, settings.min_overlap, settings.max_conflict)
    if not isinstance(alignment, Alignment):
        follows = not reference.cloud.is_map
        prior = Prior(overlapping=follows and lost_scans < _STUCK_SCANS, one_sensor=follows)
        how, alignment = 'searched', search(scan, target, settings, prior)
    if isinstance(alignment, Refusal):
        return alignment
    pose = orthonormalised(reference.pose @ alignment.pose)
    covariance = covariance_at(reference.covariance, pose[:3, 3] - reference.pose[:3, 3])
    covariance += rotated_covariance(alignment.covariance, reference.pose[:3, :3])
    return Located(pose, covariance, scan, pose, how, alignment, reference.pose)


def _needs_keyframe(reference: Reference, found: Located, settings: ScanOdometrySettings) -> bool:
    if reference.cloud.is_map or found.alignment is None:
        return False
    farthest = settings.reference_distance or settings.keyframe_distance
    farthest = farthest or _KEYFRAME_VOXELS * found.scan.surface.voxel
    distance = float(np.linalg.norm(found.alignment.pose[:3, 3]))
    return found.alignment.overlap < settings.keyframe_overlap or distance > farthest


def _lose(
    state: Track, cloud: RawCloud, time: int, refusal: Refusal, settings: ScanOdometrySettings
) -> tuple[Track, Refusal]:
    state = replace(state, lost_scans=state.lost_scans + 1)
    if settings.reference == 'map':
        return state, refusal
    if state.pose is None or not 0 < settings.restart_after <= state.lost_scans:
        stuck = state.lost_scans >= _STUCK_SCANS
        advice = '. To go on from here, call ~/reset or set restart_after' if stuck else ''
        return state, Refusal(refusal.status, refusal.reason + advice)
    # Added, so that a listener sees every restart as a jump.
    covariance = UNKNOWN_COVARIANCE + (state.reference.covariance if state.reference else 0)
    restarted = Track(Reference(cloud, state.pose, covariance), state.pose, time, at_keyframe=True)
    reason = f'lost for {state.lost_scans} scans, so odometry goes on from its last pose: {refusal.reason}'
    return replace(restarted, chosen_voxel=state.chosen_voxel), Refusal('restarted', reason)
