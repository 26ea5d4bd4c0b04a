"""Drives the SLAM system with a recording, by the bag's clock."""

import time
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_values
from robust_perception.graph.incremental.revisions import Revision
from robust_perception.io.bags.schemas import messages
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.map_database import MapContents
from robust_perception.replay.look_ups import LookUps
from robust_perception.replay.recording import Mishaps, Recording
from robust_perception.replay.scan_log import ScanLog
from robust_perception.replay.trajectory import Trajectory
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.growing_graph import GrowingGraph
from robust_perception.slam.backend.report import LoopDecision, LoopReport
from robust_perception.slam.keys import Identity, identity_of
from robust_perception.slam.localisation.sites import read_site
from robust_perception.slam.map.mapper import Mapper
from robust_perception.slam.map.run_log import NO_MAP, voxel_of
from robust_perception.slam.measurements import OdometryPose
from robust_perception.slam.odometry.report import ScanReport
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.places.keyframe_selection import KeyframeSelector
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport
from robust_perception.slam.system import SlamSystem, Stage
from robust_perception.slam.timeline import Admission, stamp_at

# A solve of the graph counts as lasting this long for each pose and edge, so that a replay can be repeated.
_FULL_SOLVE_SECONDS, _WARM_SOLVE_SECONDS = 1e-4, 3e-5
# One more loop among hundreds moves little. So on the way, a solve waits until this share of the loops is
# new, or a loop may link the robot to the map, or begins or ends a stretch of so many poses with none.
_WORTH_SOLVING, _LONG_STRETCH = 0.05, 30
_UNSCANNED = 2 * SECOND


class Replay:
    """`settings` are by node, and `write` takes a topic, a time and a message. It goes on from `earlier`."""

    def __init__(
        self,
        recording: Recording,
        settings: Mapping[str, Any],
        trajectories: tuple[Trajectory, Trajectory],
        write: Callable[[str, int, Any], None],
        earlier: MapContents = NO_MAP,
    ) -> None:
        self.recording, self.sources, self._write = recording, recording.sources, write
        self.trajectory, self.online = trajectories
        """The poses by odometry alone, and on the map as they were known at the time."""
        self.mishaps, self.refusals = recording.mishaps, Mishaps(recording.clock.reword)
        self.log = ScanLog()
        self.timings: defaultdict[str, array[float]] = defaultdict(lambda: array('f'))
        self.decisions: dict[Identity, LoopDecision] = {}
        """The last one on each loop."""
        self._run_start, self._longest_run = recording.start, (0, 0, 0)
        """Of the earlier runs: its count of poses, and its start and end in the bag."""
        self.delay = 0
        """From a pose's time to that of its recording. A sensor's clock need not be the recorder's."""
        self._followed: list[tuple[int, OdometryPose]] = []
        self._map_from_stream: np.ndarray | None = None
        self.placed_times = array('q')
        """Of the scans that have a pose."""
        self.earlier_scans = 0
        """Those of runs that the system has forgotten."""
        self._scanned: int | None = None
        self._solving: tuple[Revision, float] | None = None
        self._heard, self._solved, self._is_urgent = (0, 0), 0, True
        """The graph's evidence and poses when the evidence last grew, and its evidence at the last solve."""

        scans, places = settings['scan_registration'], replace(settings['place_matching'], robot='')
        self._patience = scans.transform_timeout
        self.localising = scans.reference == 'map' and 'points' in self.sources
        use_odom = self.sources.keys() >= {'points', 'odom'}
        base_frame = scans.base_frame or (places.base_frame if use_odom else '')
        self.odometry = ScanOdometry(
            replace(scans, transform_timeout=0, use_odom=use_odom, base_frame=base_frame)
        )
        self.selector, self.proposer = (
            KeyframeSelector(places, self.mishaps.add),
            LoopProposer(places, lambda: earlier),
        )
        self.earlier, self.selector.usual_voxel = earlier, voxel_of(earlier)
        # A robot's parameter file names the robot's own state file, which a replay must leave alone.
        self.backend = Backend(
            replace(settings['loop_closure'], state_file=''), self._on_odometry, lambda: earlier
        )
        self.mapper = Mapper(self.selector, self.proposer)
        self.odometry.frames = self.selector.frames = self.backend.fix_intake.frames = recording.frames
        self.system = system = SlamSystem()
        self._look_ups = LookUps(self.proposer, self.mapper, system.follow_places)
        self.selector.on_placed = self.placed_times.append
        if 'points' in self.sources:
            system.attach_odometry(self.odometry, Stage(lambda job: job(self.odometry), self._on_scan))
        if not self.localising:
            system.selection = Stage(lambda job: job(self.selector), self._look_ups.begin)
            system.proposal = Stage(publish=self._on_places)
            system.backend = Stage(lambda job: job(self.backend), self._on_decisions)
            system.map = Stage(self._look_ups.on_mapper)
        elif scans.map_file:
            self.odometry.set_site(read_site(scans.map_file))
        else:
            raise InputError('reference is map, so set map_file')

    def run(self, progress: Callable[[int], object]) -> LoopReport:
        """Returns the back end's last report, for which it has solved the whole graph."""
        for measurement in self.recording.measurements(self._patience):
            progress(self.recording.now)
            self._look_ups.advance(getattr(measurement, 'stamp', 0))
            self.system.add(measurement)
            if self._followed:
                self._follow()
        self.system.finish()
        self._look_ups.finish()
        if self._followed:
            self._follow()
        with self.timed('loop_closure'):
            self._finish_solve(float('inf'))
            report = self.backend.settle()
        self._on_decisions(report)
        self.mapper.hear(report.decisions)
        self.proposer.fill_gaps()
        return report

    @property
    def scans(self) -> int:
        """Merged clouds count once."""
        return self.recording.scans - self.system.merger.merged

    def longer_run(self) -> tuple[int, int] | None:
        """When the run with the most poses was recorded, unless it is the last."""
        count, start, end = self._longest_run
        return (start, end) if count > self.trajectory.count and start <= end else None

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.timings[stage].append(time.perf_counter() - started)

    def _follow(self) -> None:
        """Let the back end decide as its node would, and note the new poses as TF would give them."""
        now = self.recording.now / SECOND
        backend, graph = self.backend, self.backend.acceptance.builder.graph
        self._note_evidence(graph)
        is_due = self._is_urgent or graph.evidence - self._solved >= _WORTH_SOLVING * graph.evidence
        is_due |= backend.acceptance.fixes.is_due(now)
        is_due &= not self._solving and backend.acceptance.due(now) is not None
        has_ended = self._solving and self._solving[1] <= now
        if is_due or has_ended or not backend.is_reported or self._map_from_stream is None:
            with self.timed('loop_closure'):
                self._finish_solve(now)
                self.system.decide(backend, now, self._begin_solve if is_due else None)
        for when, odometry in self._followed:
            self.trajectory.add(when, odometry.pose, odometry.own)
            if self._map_from_stream is not None:
                on_map = self._map_from_stream @ matrix_of(odometry.pose)
                self.online.add(when, pose_values(on_map[None])[0])
        self._followed = []

    def _note_evidence(self, graph: GrowingGraph) -> None:
        evidence, poses = self._heard
        if graph.evidence != evidence:
            self._is_urgent |= graph.evidence < evidence or len(graph.keys) - poses > _LONG_STRETCH
            self._is_urgent |= self._map_from_stream is None
            self._heard = graph.evidence, len(graph.keys)
        elif evidence != self._solved:
            self._is_urgent |= len(graph.keys) - poses > _LONG_STRETCH

    def _begin_solve(self, revision: Revision) -> None:
        self._solved, self._is_urgent = self._heard[0], False
        size = len(revision.graph.keys) + len(revision.graph.edges)
        seconds = size * (_WARM_SOLVE_SECONDS if revision.start else _FULL_SOLVE_SECONDS)
        self._solving = revision, self.recording.now / SECOND + seconds

    def _finish_solve(self, now: float) -> None:
        if self._solving and self._solving[1] <= now:
            (revision, ended), self._solving = self._solving, None
            self.backend.finish(revision, revision.solve(), ended)

    def _on_scan(self, report: ScanReport) -> None:
        stamp, estimate = report.scan.stamp or report.scan.arrival, report.estimate
        self.log.add_scan(report, self.odometry.settings.use_odom)
        if 'seconds' in report.values:
            self.timings['scan_registration'].append(report.values['seconds'])
        if report.went_back:
            self.mishaps.add('scans went back', report.went_back)
        if report.remark:
            self.mishaps.add('remark', report.remark)
        if estimate is None:
            self.refusals.add(report.status, f'{report.status} at {stamp / SECOND:.3f} s: {report.reason}')
            return
        for kind, words in report.doubts.items():
            self.mishaps.add(kind, f'at {stamp / SECOND:.3f} s, {words}')
        frames = estimate.world_frame, estimate.base_frame
        odometry = messages.odometry(stamp, *frames, estimate.pose, estimate.covariance, estimate.twist)
        self._write('scan_registration/odometry', self.recording.now, odometry)
        if report.link:
            self._write('tf', self.recording.now, messages.transform(stamp, *report.link))
        if earth := estimate.earth:
            self._write(
                'scan_registration/fix', self.recording.now, messages.fix(estimate.as_fix(stamp, earth))
            )
            if link := self.odometry.earth_link()[0]:
                self._write('tf', self.recording.now, messages.transform(stamp, *link))
        if self.localising:
            self.trajectory.add(stamp, pose_values(estimate.pose[None])[0])

    def _on_odometry(self, admission: Admission[OdometryPose]) -> None:
        self.log.add_poses(admission)
        if admission.restarts:
            start, self._run_start = self._run_start, admission.taken[0][1].arrival
            if self.trajectory.count > self._longest_run[0]:
                self._longest_run = self.trajectory.count, start, self._run_start - 1
            self.trajectory.count = self.online.count = 0
            self.decisions.clear()
            del self.placed_times[:]
            self.earlier_scans, self._scanned = self.scans - 1, None
        for when, odometry in admission.taken:
            self.delay = odometry.arrival - when
            if odometry.by_scans:
                self._scanned = when
            elif odometry.own is not None and self._scanned and when - self._scanned > _UNSCANNED:
                last = stamp_at(self._scanned, self.backend.steps)
                words = f'no scan gives a pose after {last / SECOND:.3f} s, so the path follows odom'
                self.mishaps.add('unscanned', words)
        self._followed += admission.taken

    def _on_places(self, report: PlaceReport) -> None:
        self.timings['place_matching'].append(report.values['seconds'])
        if report.status != 'ok':
            words = f'place matching at {report.stamp / SECOND:.3f} s: {report.reason}'
            self.mishaps.add(report.status, words)
        for edge in report.candidates:
            self._write('loop_candidates', self.recording.now, messages.edge(edge))

    def _on_decisions(self, report: LoopReport) -> None:
        link, from_own = report.link, self.backend.intake.stream.from_own
        self._map_from_stream = link.pose @ inverse(from_own) if link else None
        self.decisions.update((identity_of(each.candidate), each) for each in report.decisions)
        for kind, words in report.warnings.items():
            if kind != 'tf':
                self.mishaps.add(kind, words)
