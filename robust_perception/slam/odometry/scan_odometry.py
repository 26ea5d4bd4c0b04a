"""Scans, a map, TF, wheels, an IMU and fixes in; poses and a transform out."""

from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND, FrameTree, Link, MissingTransform
from robust_perception.geometry.poses import inverse
from robust_perception.io.messages.fields import frame_name
from robust_perception.slam.localisation.filter import Belief
from robust_perception.slam.localisation.localiser import MapTrack, localise
from robust_perception.slam.localisation.sites import CloudSite, Site
from robust_perception.slam.localisation.vicinity import HeardFixes
from robust_perception.slam.measurements import LidarScan
from robust_perception.slam.odometry.aids.aiding import Aids, Mounts
from robust_perception.slam.odometry.extrapolation import Extrapolator
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.odometry.report import PoseEstimate, ScanReport
from robust_perception.slam.odometry.scan_tracking import Tracker
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep
from robust_perception.slam.odometry.track import Taken, Track, in_plane
from robust_perception.slam.timeline import CLOCK_STEP, Timeline

# Only a global search reads these, so a change to one re-solves by searching.
_OF_SEARCHES = 'method', 'noise_bound', 'noise_range', 'deadline', 'levelling', 'keypoints', 'hypotheses'
# The deviation of the robot's own odometry, as a share of the way, while no scan checks it.
_WHEEL_DRIFT = 0.05


@dataclass(frozen=True, eq=False)
class _State:
    track: Track | None = None
    in_map: MapTrack = MapTrack()  # noqa: RUF009 - frozen
    correction: Link | None = None
    """Map to odom."""
    corrected_at: Link | None = None
    """The base in the odometry frame then."""


class ScanOdometry:
    """Call it from one thread. Another may feed `frames`, `aids` and `fixes`, and ask `extrapolator`."""

    def __init__(self, settings: ScanOdometrySettings) -> None:
        self.settings = settings
        self.frames, self.aids, self.fixes = FrameTree(), Aids(), HeardFixes()
        self._tracker, self.extrapolator = Tracker(self.aids), Extrapolator(self.aids)
        self.site: Site | None = None
        self._map_frame, self._had_wheels_on_tf, self._has_remarked = '', False, False
        self._unseen: tuple[Link | None, np.ndarray, float] = None, np.eye(4), 0.0
        """Since the last correction: where it was made, where odometry is now, and the way between."""
        self.reset()

    @property
    def world_frame(self) -> str:
        if self.settings.reference == 'map':
            return self._map_frame or self.settings.map_frame or 'map'
        return self.settings.world_frame

    @property
    def reference(self) -> Reference | None:
        if self.settings.reference == 'map':
            return self.site.reference if self.site else None
        return self._state.track.scene.keyframe if self._state.track else None

    def reset(self) -> None:
        """Forget the pose, the keyframe and the local map. A map to localise in stays."""
        self._restart(_State())
        self._latest: tuple[LidarScan, int] | None = None
        self._timeline: Timeline[LidarScan] = Timeline()
        self.extrapolator.follow(None, None)

    def configure(self, settings: ScanOdometrySettings) -> None:
        """Takes effect on the next `process` or `redo`."""
        if settings.reference != self.settings.reference:
            self._restart(_State())
            self.extrapolator.follow(None, None)
        self._search_on_redo |= any(getattr(settings, n) != getattr(self.settings, n) for n in _OF_SEARCHES)
        self.settings = settings

    def set_map(self, points: np.ndarray, frame: str = '') -> bool:
        return self.set_site(CloudSite(points), frame)

    def set_site(self, site: Site | None, frame: str = '') -> bool:
        """Replace the map, or remove it. Returns False if it is the cloud that is held already."""
        if isinstance(site, CloudSite) and isinstance(self.site, CloudSite) and frame == self._map_frame:  # noqa: SIM102
            if np.array_equal(site.reference.cloud.points, self.site.reference.cloud.points, equal_nan=True):
                return False
        self.site, self._map_frame, self._has_remarked = site, frame, False
        return True

    def set_initial_pose(self, frame: str, pose: np.ndarray) -> None:
        """In a map, track from this pose of the base."""
        if frame not in ('', self.world_frame):
            raise InputError(f'it is in the frame {frame!r}, not in {self.world_frame!r}')
        self._restart(_State(in_map=replace(self._before_latest.in_map, belief=Belief(), hint=pose)))

    def correction(self) -> Link | None:
        """Map to odom, for as long as the robot's own odometry can carry it. Ask it now and then."""
        state = self._state
        if not (link := state.correction) or not (held := state.in_map.belief.held) or not self.site:
            return None
        if state.corrected_at and (now := self._in_odom(state.corrected_at.child, 0)[0]):
            since, last, way = self._unseen
            last, way = (last, way) if since is state.corrected_at else (state.corrected_at.pose, 0.0)
            self._unseen = state.corrected_at, now.pose, way + float(np.linalg.norm((now.pose - last)[:3, 3]))
        way = self._unseen[2] if self._unseen[0] is state.corrected_at else 0.0
        return link if held.sigma + _WHEEL_DRIFT * way <= self.settings.max_uncertainty else None

    def earth_link(self) -> tuple[Link | None, str]:
        """Earth to map, in a map with a datum, or why it would break the TF tree. Any thread may ask."""
        parent, child = frame_name(self.settings.earth_frame), self.world_frame
        if self.settings.reference != 'map' or not (site := self.site) or not site.earth or not parent:
            return None, ''
        if parent == child:
            return None, f'the datum is withheld from TF, because it would lead from {parent!r} to itself'
        if (other := self.frames.parent(child)) not in (None, parent):
            return None, f'the datum is withheld from TF, because {child!r} already has the parent {other!r}'
        return Link(parent, child, site.earth.earth_from_map), ''

    def process(self, scan: LidarScan) -> ScanReport:
        try:
            scan.points  # noqa: B018 - decoded first, so that a malformed scan has no say on the time
        except InputError as error:
            return ScanReport(scan, 'bad_input', str(error))
        timeline = self._timeline
        admission = timeline.admit(scan.stamp, scan, scan.arrival)
        time = next((time for time, each in admission.taken if each is scan), None)
        if time is None:
            # A scan is registered by its points, so a stamp that repeats or leaps ahead does no harm.
            stamp = timeline.stamp_of(scan.stamp, scan.arrival)
            if stamp != timeline.newest and not timeline.leaps(stamp):
                reason = 'a scan is older than the one before it, and was skipped'
                return ScanReport(scan, 'out_of_order', reason)
            time = timeline.time_of(stamp)
        if not admission.went_back:
            return self._begin_solve(self._state, scan, time)
        self.frames.rewind(scan.stamp)
        if not admission.restarts and (report := self._begin_solve(self._state, scan, time)).estimate:
            return replace(report, went_back=f'the stamps {admission.went_back}; {CLOCK_STEP}')
        self._timeline = Timeline(scan.stamp, scan.stamp)
        report = self._begin_solve(_State(), scan, scan.stamp)
        return replace(report, went_back=f'the stamps {admission.went_back}, so odometry starts afresh')

    def redo(self) -> ScanReport | None:
        """Solve the latest scan again, from the state before it."""
        return self._solve(*self._latest) if self._latest else None

    def _restart(self, state: _State) -> None:
        self._state = self._before_latest = state
        self._search_on_redo = False

    def _begin_solve(self, state: _State, scan: LidarScan, time: int) -> ScanReport:
        self._restart(state)
        self._latest = scan, time
        return self._solve(scan, time)

    def _solve(self, scan: LidarScan, time: int) -> ScanReport:
        started = perf_counter()
        cloud = RawCloud(scan.points, Sweep.of(scan.times if self.settings.deskew else None))
        try:
            report = self._place(scan, time, cloud)
        except MissingTransform as error:
            report = ScanReport(scan, 'no_transform', f'the scan cannot be placed on the base: {error}')
        dropped = len(scan.points) - len(cloud.returns(self.settings)[0])
        report.values.update(points=len(scan.points), dropped_points=dropped)
        report.values['seconds'] = perf_counter() - started
        return report

    def _place(self, scan: LidarScan, time: int, cloud: RawCloud) -> ScanReport:
        settings, in_map = self.settings, self.settings.reference == 'map'
        if in_map and self.site is None:
            return ScanReport(
                scan, 'no_map', 'there is no map: set map_file, or publish one on the topic map'
            )
        wheels = self.aids.wheels
        base = frame_name(settings.base_frame) or (wheels.on_topic and wheels.base_frame) or scan.frame
        sensor_from_base = self.frames.lookup(scan.frame, base, scan.stamp, settings.transform_timeout)
        up, gravity = self._up(scan.frame, scan.stamp)
        taken = Taken(
            replace(cloud, gravity_up=up), time, scan.stamp or scan.arrival, scan.arrival, sensor_from_base
        )
        if scan.is_planar:
            levelled = in_plane(taken, self._level_axis(scan.frame, base, sensor_from_base))
            if isinstance(levelled, Refusal):
                return ScanReport(scan, *levelled)
            taken = levelled
        report = (
            self._localise(scan, taken, base, self.site)
            if in_map and self.site
            else self._track(scan, taken, base)
        )
        if in_map and self.site and self.fixes and settings.use_fixes and not self.site.earth:
            remark = '' if self._has_remarked else 'the satellite fixes are not used, as the map has no datum'
            report, self._has_remarked = replace(report, remark=remark), True
        if estimate := report.estimate:
            report.values.update(
                estimate.located.summary(), gravity=gravity, deskewed=cloud.sweep.times is not None
            )
        return report

    def _track(self, scan: LidarScan, taken: Taken, base: str) -> ScanReport:
        settings, state = self.settings, self._before_latest
        taken, on_tf = self._aided(taken, scan.frame, base)
        track, located = self._tracker.step(
            state.track, taken, settings, settings.always_search or self._search_on_redo
        )
        if isinstance(located, Refusal):
            return self._refuse(scan, located, _State(track), track.lost_scans if track else 0)
        self._state = _State(track)
        estimate = PoseEstimate(self.world_frame, base, taken.sensor_from_base, located, settings, on_tf)
        self.extrapolator.follow(track, estimate)
        link, warning = (None, '') if settings.use_odom else self._link(estimate, None)
        if link and on_tf:
            link, warning = None, f'TF is withheld, because another node moves {base!r} in {on_tf.parent!r}'
        return ScanReport(scan, 'ok', located.how, estimate, link, warning)

    def _localise(self, scan: LidarScan, taken: Taken, base: str, site: Site) -> ScanReport:
        settings, state = self.settings, self._before_latest
        in_odom, no_odometry = self._in_odom(base, scan.stamp, settings.transform_timeout)
        taken, _ = self._aided(taken, scan.frame, base)
        searches = settings.always_search or self._search_on_redo
        fix = self.fixes.at(taken.stamp) if settings.use_fixes and site.earth else None
        in_map, located = localise(state.in_map, site, self._tracker, taken, settings, searches, fix)
        values: dict[str, Any] = {'fix': in_map.fix_use} if site.earth else {}
        if in_map.matched:
            values['match_age'] = (in_map.time - in_map.matched) / SECOND
        if isinstance(located, Refusal):
            self.extrapolator.follow(None, None)
            report = self._refuse(scan, located, replace(state, in_map=in_map), in_map.lost_scans)
            return replace(
                report, values=report.values | values | {'open_hypotheses': len(in_map.belief.open)}
            )
        estimate = PoseEstimate(
            self.world_frame, base, taken.sensor_from_base, located, settings, earth=site.earth
        )
        self.extrapolator.follow(in_map.odometry, estimate)
        link, warning = (None, no_odometry) if no_odometry else self._link(estimate, in_odom)
        if in_odom and link:
            self._state = _State(None, in_map, link, in_odom)
        else:  # Odometry that is late for one scan does not end the correction.
            self._state = replace(state, in_map=in_map, correction=state.correction if no_odometry else None)
        return ScanReport(scan, 'ok', located.how, estimate, link, warning, values)

    def _aided(self, taken: Taken, sensor: str, base: str) -> tuple[Taken, Link | None]:
        on_tf = None if self.settings.use_odom else self._wheels_on_tf(base, taken)
        mounts, level = Mounts.of(self.aids, self.frames, sensor, base, taken.stamp), taken.cloud.level
        if level is not None:
            mounts = Mounts(*(None if each is None else each @ inverse(level) for each in mounts))
        return taken._replace(mounts=mounts), on_tf

    def _level_axis(self, sensor: str, base: str, sensor_from_base: np.ndarray) -> np.ndarray:
        """The axis that the robot turns about. With no base named, that of what the sensor is fixed to."""
        if base != sensor:
            return sensor_from_base[:3, 2]
        root = [each for each in self.frames.ancestors(sensor) if not self.frames.moves(sensor, each)][-1]
        return self.frames.lookup(sensor, root, 0)[:3, 2]

    def _refuse(self, scan: LidarScan, refusal: Refusal, state: _State, lost_scans: int) -> ScanReport:
        # A re-solve that fails keeps the pose that the scan had, so that the next scan can still track.
        if self._state is self._before_latest or refusal.status == 'restarted':
            self._state = state
        return ScanReport(scan, *refusal, values={**refusal.figures, 'lost_scans': lost_scans})

    def _wheels_on_tf(self, base: str, taken: Taken) -> Link | None:
        """If another node moves the base on TF, that is an aid. Returns its pose at the stamp."""
        chain, odom = self.frames.ancestors(base), frame_name(self.settings.odom_frame)
        frame = odom if odom in chain[1:] else chain[-1]
        wait = self.settings.transform_timeout if self._had_wheels_on_tf else 0.0
        link, self._had_wheels_on_tf = None, False
        if self.frames.moves(base, frame):
            with suppress(MissingTransform):
                for stamp in sorted({taken.stamp, taken.middle[1]}):
                    pose = self.frames.lookup(frame, base, stamp, wait)
                    self.aids.wheels.add_pose(stamp, frame, base, pose)
                    link = Link(frame, base, pose) if stamp == taken.stamp else link
                self._had_wheels_on_tf = True
        return link

    def _in_odom(self, base: str, stamp: int, patience: float = 0.0) -> tuple[Link | None, str]:
        """The base in the odometry frame, or why that is wanted and unknown. Stamp 0 takes the latest."""
        odom, wheels = frame_name(self.settings.odom_frame), self.aids.wheels
        if wheels.on_topic:
            track = self._state.in_map.odometry
            pose = wheels.at(stamp + (track.aids.wheels.offset if track else 0)) if stamp else wheels.newest()
            if pose is not None:
                return Link(wheels.frame, base, pose), ''
        if not odom:
            return None, ''
        # Where nobody publishes odometry, waiting for it would only slow every scan.
        wait = patience if self.frames.parent(base) else 0.0
        try:
            return Link(odom, base, self.frames.lookup(odom, base, stamp, wait)), ''
        except MissingTransform as error:
            return None, f'TF is withheld, because {error}. With no odometry, set odom_frame empty'

    def _up(self, sensor: str, stamp: int) -> tuple[np.ndarray | None, str]:
        settings = self.settings
        if (up := self.aids.gravity.up(self.frames, sensor, stamp)) is not None:
            return up, 'imu'
        # In keyframe mode the odometry frame is our own, and knows nothing of gravity.
        level_frame = settings.gravity_frame or (settings.odom_frame if settings.reference == 'map' else '')
        try:
            return self.frames.lookup(sensor, frame_name(level_frame), stamp)[:3, 2], 'tf'
        except MissingTransform:
            return None, 'unknown'

    def _link(self, estimate: PoseEstimate, in_odom: Link | None) -> tuple[Link | None, str]:
        """The transform to publish, or why it would break the TF tree."""
        if in_odom is None:
            link = Link(estimate.world_frame, estimate.base_frame, estimate.pose)
        else:
            link = Link(estimate.world_frame, in_odom.parent, estimate.pose @ inverse(in_odom.pose))
        if link.parent == link.child:
            return None, f'TF is withheld, because it would lead from {link.parent!r} to itself'
        parent = self.frames.parent(link.child)
        if parent not in (None, link.parent):
            return None, (
                f'TF is withheld, because {link.child!r} already has the parent {parent!r}: '
                "set base_frame to the root of the robot's frames"
            )
        return link, ''
