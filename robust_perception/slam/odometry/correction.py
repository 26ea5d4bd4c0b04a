"""One step of odometry: the aids predict, the scan corrects what it can, and all of them learn from it."""

from dataclasses import replace

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error, rotated_covariance, step_between, turn_of
from robust_perception.scans.deskewing import velocity_of
from robust_perception.scans.map_alignment import MapFit
from robust_perception.scans.map_evidence import PatchFinder
from robust_perception.scans.preparation import BODY_VOXELS
from robust_perception.scans.verification import Prior, figures_of, reason_against
from robust_perception.slam.odometry.aids.aiding import Aids
from robust_perception.slam.odometry.drift import Drift
from robust_perception.slam.odometry.located import Located
from robust_perception.slam.odometry.matcher import Matcher
from robust_perception.slam.odometry.planar_matching import PlanarMatcher
from robust_perception.slam.odometry.prediction import (
    RECENT,
    UNKNOWN_COVARIANCE,
    UNKNOWN_VARIANCE,
    MotionModel,
    was_carried,
)
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.scan_match import Match, Scene
from robust_perception.slam.odometry.scan_matching import ScanMatcher
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.track import STUCK_SCANS, Taken, Track

_KEYFRAME_VOXELS, _KEYFRAME_DEGREES = 15, 30
# A scan enters the local map this far from the last one that did, or with less overlap than the third.
_MAP_VOXELS, _MAP_DEGREES, _KNOWN = 2, 5, 0.85
# The voxel shrinks more slowly than it grows: too fine a one narrows ICP's basin, and a doorway soon passes.
_VOXEL_RATES = 0.01, 0.1
_STILL = 0.02


def matcher_for(cloud: RawCloud) -> type[Matcher]:
    return PlanarMatcher if cloud.is_planar else ScanMatcher


class Correction:
    def __init__(
        self, aids: Aids, finder: PatchFinder, track: Track, taken: Taken, settings: ScanOdometrySettings
    ) -> None:
        self._track, self._taken, self._settings = track, taken, settings
        self._time, self._stamp = taken.middle
        self._seconds = seconds = (self._time - track.time) / SECOND
        self._outlook, self._predictions = track.outlook(aids, taken.mounts, self._stamp, seconds)
        is_timed = track.model.can_measure(seconds) and not track.lost_scans
        velocity = track.model.velocity
        if is_timed and self._outlook.has_wheels:
            velocity = velocity_of(self._predictions[0].motion, seconds)
        self._cloud = taken.cloud.swept(self._outlook.shaped(taken.cloud.sweep._replace(velocity=velocity)))
        scene, tilt = track.scene, track.tilt[0]
        if scene.keyframe.cloud.too_few(settings):  # The ranges have been set anew.
            scene = scene._replace(keyframe=Reference(self._cloud, scene.start @ self._predictions[0].motion))
        self._matcher = matcher_for(taken.cloud)(
            scene,
            track.first,
            self._predictions,
            self._trusts_wheels,
            seconds * is_timed,
            tilt,
            finder,
            settings,
        )

    def is_stale(self) -> bool:
        """Sound wheels have moved the robot, and yet the cloud is the last one, bit for bit."""
        is_moved = pose_error(self._predictions[0].motion, np.eye(4))[0] > _STILL
        return (
            self._trusts_wheels
            and is_moved
            and np.array_equal(self._taken.cloud.points, self._track.points, equal_nan=True)
        )

    @property
    def _trusts_wheels(self) -> bool:
        return self._outlook.has_wheels and self._track.aids.wheels.are_proven

    def run(self, searches: bool) -> tuple[Track, Located] | Refusal:
        track, matcher, cloud = self._track, self._matcher, self._cloud
        prior = Prior(overlapping=track.lost_scans < STUCK_SCANS, one_sensor=True)
        if searches:
            found = matcher.searched(cloud, prior)
            return found if isinstance(found, Refusal) else self._accept(found)
        motions = [each.motion for each in self._predictions] + [track.model.last_motion()]
        match = matcher.tracked(cloud, motions, track.usual_overlap)
        is_leap, has_wheels = matcher.is_leap(match), self._outlook.has_wheels
        if not matcher.is_poor(match, track.usual_overlap) and not is_leap:
            return self._judged(match)
        found = matcher.searched(cloud, prior)
        if not isinstance(found, Refusal):
            best = matcher.better(match, found) if matcher.passes(match) and not is_leap else found
            # The search took the scans to overlap. A far pose with little in the map does not show that.
            return self._judged(best, is_sure=matcher.passes(best) or not matcher.is_leap(best))
        if (matcher.passes(match) and not (is_leap and has_wheels)) or self._is_new_ground(match):
            return self._judged(match, is_sure=False)
        if limit := reason_against(match.evidence, self._settings.min_overlap, self._settings.max_conflict):
            found = found.extended(f'; as tracked, {limit}')
        if has_wheels:
            return self._coast(match, found.reason)
        return found.with_figures(**figures_of(match.evidence))

    def _judged(self, match: Match, is_sure: bool = True) -> tuple[Track, Located]:
        """What fixes the pose may be moving, unless it has stayed in its place while the robot moved."""
        matcher, predicted = self._matcher, self._predictions[0]
        if self._trusts_wheels and matcher.disputes(match, predicted):
            if self._track.is_doubted and not matcher.is_solid(match):  # Dust matches dust.
                return self._accept(match.blind(predicted.motion), rival=match)
            if held := matcher.held_to(match, predicted):
                return self._accept(held, rival=match)
        return self._accept(match, is_sure and (not match.fit.free.size or self._matcher.is_expected(match)))

    def _is_new_ground(self, match: Match) -> bool:
        """Little of the scan is in the map, as beyond a door. But nothing speaks against the prediction."""
        matcher = self._matcher
        if self._track.lost_scans or self._track.model.velocity is None or not matcher.has_view(match):
            return False
        is_clear = match.evidence.conflict <= self._settings.max_conflict
        return is_clear and matcher.is_expected(match) and matcher.is_solid(match)

    def _coast(self, match: Match, reason: str) -> tuple[Track, Located]:
        """On the wheels alone. If the scans stay out of place, the local map goes on from them."""
        lost = self._track.lost_scans + 1
        track, located = self._accept(match.blind(self._predictions[0].motion), is_sure=False)
        # Real surfaces where the keyframe saw none mean that the robot may have been carried.
        elsewhere = self._matcher.is_solid(match) and match.evidence.conflict > self._settings.max_conflict
        drift = track.drift.displaced() if elsewhere else track.drift
        located = located._replace(covariance=located.covariance + drift.covariance - track.drift.covariance)
        track = replace(track, usual_overlap=self._track.usual_overlap)
        if lost < STUCK_SCANS:
            scene = track.scene._replace(keyframe=match.scene.keyframe)
            track = replace(track, scene=scene, unmapped=[], lost_scans=lost)
        else:
            scene = track.scene._replace(keyframe=Reference(match.cloud, located.scan_pose))
            track = replace(track, scene=scene, unmapped=[match.points], drift=drift)
        warning = f'the wheels alone give the pose, as the scan fits nowhere: {reason}'
        warning = 'the robot may have been carried; ' * elsewhere + warning
        return track, located._replace(how='predicted', doubts=located.doubts | {'pose': warning})

    def _accept(
        self, match: Match, is_sure: bool = True, rival: Match | None = None
    ) -> tuple[Track, Located]:
        """An unsure pose teaches the aids nothing. Its covariance reaches the prediction, or a rival."""
        track, fit, start, voxel = self._track, match.fit, match.scene.start, match.fit.voxel
        source, predicted, spread = self._predictions[0]
        spread, of_fit = rotated_covariance(spread, start[:3, :3]), fit.covariance()
        pose, carried = fit.carried_by(start @ predicted, spread)
        other = rival.fit.pose if rival else pose
        if not is_sure:
            other, carried = start @ predicted, spread
        elif match.rests_on_new_surfaces:
            other, carried = match.lasting.carried_by(start @ predicted, spread)
        is_fixed = is_sure and not (fit.free.size or match.rests_on_new_surfaces)
        doubt = np.outer(apart := step_between(pose, other), apart) + match.rivalry
        carried = carried + doubt
        unknown = UNKNOWN_VARIANCE * fit.free @ fit.free.T if is_sure else UNKNOWN_COVARIANCE
        after = self._learnt(match, pose, of_fit + unknown, is_fixed, of_fit + doubt * (not rival))
        is_doubted = bool(rival or not is_sure) and not self._matcher.is_solid(match)
        after = replace(after, drift=self._drift(match, pose, of_fit, carried), is_doubted=is_doubted)

        sweep, axes = match.cloud.moving(after.model.velocity).sweep, pose[:3, :3]
        return after, Located(
            pose=pose @ inverse(sweep.to_middle()),
            covariance=after.drift.covariance
            + of_fit
            + sweep.covariances(track.model.velocity, voxel).sum(0),
            cloud=match.cloud,
            scan_pose=pose,
            voxel=voxel,
            how='searched' if match.search else 'tracked',
            values={
                'overlap': match.evidence.overlap,
                'conflict': match.evidence.conflict,
                'free_directions': fit.free.shape[1],
                'aids': ' '.join(self._outlook.in_use(after.aids)) or 'none',
            },
            search=match.search,
            reference_pose=match.scene.keyframe.pose,
            velocity=after.model.velocity,
            velocity_covariance=after.model.velocity_covariance(
                rotated_covariance(of_fit + carried / 2, axes.T)
            ),
            doubts=self._outlook.faults(after.aids)
            | ({} if is_fixed else {'pose': _doubt(source, match, is_sure, bool(rival))}),
            walk=after.drift.walk,
            run=track.run,
            clock_offset=after.aids.wheels.offset,
        )

    def _learnt(
        self, match: Match, pose: np.ndarray, covariance: np.ndarray, is_fixed: bool, doubt: np.ndarray
    ) -> Track:
        """`doubt` is the covariance of the step, as far as the scan has given that."""
        track, voxel, motion = self._track, match.fit.voxel, inverse(match.scene.start) @ pose
        # After a loss the robot may have been carried, which is no velocity to go on.
        was_lost = track.lost_scans and not self._outlook.has_wheels
        is_driven = not was_lost and not (match.search and was_carried(motion, voxel))
        doubt = rotated_covariance(doubt, match.scene.start[:3, :3].T)
        model = track.model.after(motion, self._seconds, is_fixed, doubt) if is_driven else MotionModel()
        measured = motion if is_fixed and is_driven else None
        wanted = self._matcher.wanted_voxel(match)
        change, news = wanted / track.wanted_voxel, match.evidence.overlap - track.usual_overlap
        # Each scan that enters the map adds its error, so one that shows nothing new stays out.
        distance, degrees = pose_error(pose, track.mapped_at)
        is_news = distance > _MAP_VOXELS * voxel or degrees > _MAP_DEGREES or match.evidence.overlap < _KNOWN
        return Track(
            scene=Scene(match.scene.local_map, self._keyframe(match, pose), pose),
            time=self._time,
            stamp=self._stamp,
            unmapped=[match.points] if is_news else [],
            mapped_at=pose if is_news else track.mapped_at,
            run=track.run,
            points=self._taken.cloud.points,
            model=model,
            aids=self._outlook.learnt(pose, covariance, measured, model, self._taken.receipt),
            mounts=self._taken.mounts,
            wanted_voxel=track.wanted_voxel * change ** _VOXEL_RATES[change > 1],
            usual_overlap=track.usual_overlap + (1.0 if track.first else RECENT) * news,
            tilt=_tilt_after(track.tilt, match.fit)
            if is_fixed and is_news and match.fit.terms.size
            else track.tilt,
            travel=track.travel
            + float(np.linalg.norm(motion[:3, 3]) + BODY_VOXELS * voxel * np.linalg.norm(turn_of(motion))),
        )

    def _drift(self, match: Match, pose: np.ndarray, of_fit: np.ndarray, carried: np.ndarray) -> Drift:
        drift, (_, keyframe, start), voxel = self._track.drift, match.scene, match.fit.voxel
        if self._track.first:
            drift = drift._replace(covariance=drift.covariance + keyframe.cloud.sweep.first_covariance(voxel))
        base_axes = pose[:3, :3] @ self._taken.sensor_from_base[:3, :3]
        return drift.after(pose[:3, 3] - start[:3, 3], voxel, of_fit, carried, base_axes)

    def _keyframe(self, match: Match, pose: np.ndarray) -> Reference:
        settings, keyframe = self._settings, match.scene.keyframe
        farthest = (
            settings.reference_distance or settings.keyframe_distance or _KEYFRAME_VOXELS * match.fit.voxel
        )
        distance, degrees = pose_error(pose, keyframe.pose)
        renews = (
            distance > farthest
            or degrees > _KEYFRAME_DEGREES
            or match.evidence.overlap < settings.keyframe_overlap
        )
        return Reference(match.cloud, pose) if renews else keyframe


def _doubt(source: str, match: Match, is_sure: bool, has_rival: bool) -> str:
    if has_rival:
        return f'the scan may have matched a passer-by or a cover, so the pose follows the {source}'
    if is_sure and match.rests_on_new_surfaces:
        return 'in some direction only new surfaces fix the pose, and they may be moving'
    if is_sure:
        return f'the scan can slide or turn along itself, as in a corridor, so there it follows the {source}'
    return 'little of the scan is in the local map, so its pose is less sure'


def _tilt_after(tilt: tuple[float, float], fit: MapFit) -> tuple[float, float]:
    """Recursive least squares. Beams that all point a little low bend the ground, and the path with it."""
    (angle, known), (information, pull) = tilt, fit.tilt()
    return angle + pull / (known + information), known + information
