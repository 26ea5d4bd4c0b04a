"""From scan to scan: predict, track, search when tracking fails, and renew the keyframe.

A step returns a new `Track` and changes nothing, so the latest scan can be solved again.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import (
    covariance_at,
    inverse,
    orthonormalised,
    rotated_covariance,
    scaled,
)
from robust_perception.pipelines.scan_settings import ScanPipelineSettings
from robust_perception.scans.alignment import Alignment
from robust_perception.scans.global_search import search
from robust_perception.scans.preparation import choose_voxel, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.tracking import track
from robust_perception.scans.verification import too_few_points, unusable

UNKNOWN_COVARIANCE = 1e6 * np.eye(6)
_KEYFRAME_VOXELS = 15
_STUCK_SCANS = 3
# The last motion is extended by at most this many of its own durations.
_LONGEST_PREDICTION = 5.0


class Cloud:
    """Raw points, kept so that they can be prepared again when a setting changes."""

    def __init__(
        self, points: np.ndarray, gravity_up: np.ndarray | None = None, is_map: bool = False
    ) -> None:
        self.points, self.gravity_up, self.is_map = points, gravity_up, is_map
        self._prepared: dict[tuple[float, float, float, bool], Scan | Refusal] = {}

    def usable(self, settings: ScanPipelineSettings) -> np.ndarray:
        return self.points[usable_points(self.points, None if self.is_map else settings)]

    def scan(self, voxel: float, settings: ScanPipelineSettings) -> Scan | Refusal:
        key = voxel, settings.min_range, settings.max_range, settings.levelling == 'auto'
        if key not in self._prepared:
            points, up = self.usable(settings), self.gravity_up if key[-1] else None
            name = 'map' if self.is_map else 'scan'
            self._prepared = {key: too_few_points(points, name) or Scan(points, voxel, up, not self.is_map)}
        return self._prepared[key]


@dataclass(frozen=True, eq=False)
class Reference:
    """A keyframe or a map, placed in the world frame."""

    cloud: Cloud
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))


@dataclass(frozen=True, eq=False)
class Track:
    reference: Reference | None = None
    pose: np.ndarray | None = None
    """The sensor in the world, at `stamp`."""
    stamp: int = 0
    motion: np.ndarray = field(default_factory=lambda: np.eye(4))
    """From the pose before, over `duration` nanoseconds."""
    duration: int = 0
    chosen_voxel: float = 0.0
    lost_scans: int = 0

    def predict(self, stamp: int) -> np.ndarray | None:
        if self.pose is None or self.duration <= 0:
            return self.pose
        return self.pose @ scaled(self.motion, min((stamp - self.stamp) / self.duration, _LONGEST_PREDICTION))


class Located(NamedTuple):
    """A scan placed in the world."""

    pose: np.ndarray
    covariance: np.ndarray
    scan: Scan
    how: str
    """`origin`, `tracked` or `searched`."""
    alignment: Alignment | None = None
    reference_pose: np.ndarray = np.eye(4)

    def summary(self) -> dict[str, Any]:
        values: dict[str, Any] = {'solved_by': self.how, 'voxel': self.scan.surface.voxel}
        if found := self.alignment:
            values.update(overlap=found.overlap, conflict=found.conflict)
            if self.how == 'searched':
                values.update(
                    noise_bound=found.noise_bound, levelled=found.levelled, certified=found.gap == 0
                )
                values.update(matches=found.matches, true_matches=len(found.true_matches))
        return values


def step(
    state: Track,
    cloud: Cloud,
    stamp: int,
    guess: np.ndarray | None,
    origin: np.ndarray,
    settings: ScanPipelineSettings,
) -> tuple[Track, Located | Refusal]:
    """Place one scan. With no guess it is searched for. With no reference it is put at `origin`."""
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
        first = Reference(cloud, origin)
        located = Located(origin, first.covariance, scan, 'origin')
        return replace(state, reference=first, pose=origin, stamp=stamp, lost_scans=0), located

    found = _locate(scan, state.reference, guess, settings)
    if isinstance(found, Refusal):
        return _lose(state, cloud, stamp, found, settings)
    reference = state.reference
    if _needs_keyframe(reference, found, settings):
        reference = Reference(cloud, found.pose, found.covariance)
    # After a loss the robot may have been carried, which is no velocity to go on.
    if state.pose is None or state.lost_scans:
        motion, duration = np.eye(4), 0
    else:
        motion, duration = inverse(state.pose) @ found.pose, stamp - state.stamp
    return Track(reference, found.pose, stamp, motion, duration, state.chosen_voxel), found


def _locate(
    scan: Scan, reference: Reference, guess: np.ndarray | None, settings: ScanPipelineSettings
) -> Located | Refusal:
    target = reference.cloud.scan(scan.surface.voxel, settings)
    if isinstance(target, Refusal):
        return target
    how, alignment = 'tracked', None
    if guess is not None:
        alignment = track(
            scan, target, inverse(reference.pose) @ guess, settings.min_overlap, settings.max_conflict
        )
    if not isinstance(alignment, Alignment):
        how, alignment = 'searched', search(scan, target, settings)
    if isinstance(alignment, Refusal):
        return alignment
    pose = orthonormalised(reference.pose @ alignment.pose)
    covariance = covariance_at(reference.covariance, pose[:3, 3] - reference.pose[:3, 3])
    covariance += rotated_covariance(alignment.covariance, reference.pose[:3, :3])
    return Located(pose, covariance, scan, how, alignment, reference.pose)


def _needs_keyframe(reference: Reference, found: Located, settings: ScanPipelineSettings) -> bool:
    if reference.cloud.is_map or found.alignment is None:
        return False
    farthest = settings.keyframe_distance or _KEYFRAME_VOXELS * found.scan.surface.voxel
    distance = float(np.linalg.norm(found.alignment.pose[:3, 3]))
    return found.alignment.overlap < settings.keyframe_overlap or distance > farthest


def _lose(
    state: Track, cloud: Cloud, stamp: int, refusal: Refusal, settings: ScanPipelineSettings
) -> tuple[Track, Refusal]:
    state = replace(state, lost_scans=state.lost_scans + 1)
    if (
        settings.reference == 'map'
        or state.pose is None
        or not 0 < settings.restart_after <= state.lost_scans
    ):
        stuck = settings.reference == 'keyframe' and state.lost_scans >= _STUCK_SCANS
        advice = '. To go on from here, call ~/reset or set restart_after' if stuck else ''
        return state, Refusal(refusal.status, refusal.reason + advice)
    # Added, so that a listener sees every restart as a jump.
    covariance = UNKNOWN_COVARIANCE + (state.reference.covariance if state.reference else 0)
    restarted = Track(Reference(cloud, state.pose, covariance), state.pose, stamp)
    reason = f'lost for {state.lost_scans} scans, so odometry goes on from its last pose: {refusal.reason}'
    return replace(restarted, chosen_voxel=state.chosen_voxel), Refusal('restarted', reason)
