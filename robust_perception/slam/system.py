"""The only wiring of odometry, places, the pose graph and the map. `replay` and the nodes both drive it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from robust_perception.graph.incremental.revisions import Revision
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.report import LoopReport
from robust_perception.slam.backend.stored_graph import JudgedFixes
from robust_perception.slam.keys import Identity, identity_of, with_stamps
from robust_perception.slam.map.assembly import CorrectedPath
from robust_perception.slam.map.mapper import Mapper
from robust_perception.slam.measurements import (
    FrontEndGraph,
    ImuReading,
    LidarScan,
    Measurement,
    OdometryPose,
)
from robust_perception.slam.odometry.refined_odometry import RefinedOdometry, ScanPose
from robust_perception.slam.odometry.report import ScanReport
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.scan_tracking import STALE
from robust_perception.slam.places.keyframe_selection import KeyframeSelector, QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport
from robust_perception.slam.scan_merging import ScanMerger

Core = TypeVar('Core')
Output = TypeVar('Output')


def _ignore(_: object) -> None:
    pass


def _extend(odometry: OdometryPose, backend: Backend) -> None:
    backend.intake.add_odometry(odometry)


@dataclass(frozen=True)
class Stage(Generic[Core, Output]):
    """How a driver runs one part of the system, and what it does with that part's output."""

    run: Callable[[Callable[[Core], object]], object] = _ignore
    """Calls a job with the part: at once in a replay, and on a thread of its own in a node."""
    publish: Callable[[Output], object] = _ignore
    notice: Callable[[LidarScan | OdometryPose], object] = _ignore
    """Hears at once of a scan or a pose that is on its way to the part."""


ABSENT: Stage[Any, Any] = Stage()
"""A part that runs in another process, or not at all."""


class SlamSystem:
    def __init__(self) -> None:
        self.odometry: Stage[ScanOdometry, ScanReport] = ABSENT
        self.selection: Stage[KeyframeSelector, QueryScan] = ABSENT
        self.proposal: Stage[LoopProposer, PlaceReport] = ABSENT
        self.backend: Stage[Backend, LoopReport] = ABSENT
        self.map: Stage[Mapper, None] = ABSENT
        self.merger = ScanMerger()
        self._scan_odometry: ScanOdometry | None = None
        self._refined: RefinedOdometry | None = None
        self._refining = threading.Lock()
        self._tracked: LidarScan | None = None
        self._proposed: set[Identity] = set()
        self._run = 0

    def attach_odometry(self, core: ScanOdometry, stage: Stage[ScanOdometry, ScanReport]) -> None:
        """Its aids are fed at once, on the thread that brings them."""
        self.odometry, self._scan_odometry = stage, core
        self._refined = RefinedOdometry(core.frames) if core.settings.use_odom else None

    def add(self, measurement: Measurement) -> None:
        core = self._scan_odometry
        match measurement:
            case LidarScan() if core:
                self._register(self.merger.add(measurement, core.frames, core.settings))
            case LidarScan():
                self._select_scan(measurement)
            case OdometryPose() if core and self._refined:
                core.aids.wheels.add(measurement)
                self.backend.notice(measurement)
                self._refine(lambda refined: refined.add_wheels(measurement))
            case OdometryPose():
                self.extend_graph(measurement)
                self.place_scans(measurement)
            case ImuReading() if core:
                core.aids.add_imu(measurement)
            case Fix() if core and core.settings.reference == 'map' and self.backend is ABSENT:
                core.fixes.add(measurement)
            case Fix():
                self.backend.run(lambda backend: backend.add_fix(measurement))
            case Edge() if identity_of(measurement) in self._proposed:
                self._proposed.remove(identity_of(measurement))  # Our own, come back over a topic.
            case Edge():
                self.backend.run(lambda backend: backend.intake.add_edges([measurement]))
            case FrontEndGraph():
                self.backend.run(lambda backend: backend.add_graph(measurement))

    def follow_scan(self, report: ScanReport) -> None:
        """A tracked scan goes on with its pose, once, however often it is solved again."""
        self.odometry.publish(report)
        scan, estimate = report.scan, report.estimate
        if not estimate:
            if self._refined and scan is not self._tracked and report.status != STALE:
                self._tracked = scan
                self._select_scan(scan)  # The wheels give it a pose.
            return
        if scan is self._tracked:
            return
        self._tracked, located = scan, estimate.located
        stamp = (scan.stamp or scan.arrival) + located.clock_offset * bool(self._refined)
        if self._refined:
            frame = '' if estimate.settings.base_frame else estimate.base_frame
            pose = ScanPose(stamp, estimate.pose, located.walk, located.run, scan.arrival, frame)
            self._refine(lambda refined: refined.add_scan(pose))
        else:
            self.add(estimate.as_odometry(scan))
        self._select_scan(estimate.deskewed(scan, scan.stamp and stamp))

    def follow_places(self, query: QueryScan, report: PlaceReport) -> None:
        """The loops that were found for a query go to the graph."""
        stamped = [with_stamps(each, query.timeline.steps) for each in report.candidates]
        if stamped and (backend := self.backend) is not ABSENT:
            self._proposed.update(map(identity_of, stamped))
            backend.run(lambda core: core.intake.add_edges(report.candidates, query.timeline.steps))
        self.proposal.publish(replace(report, candidates=stamped))

    def expire(self, now: int) -> None:
        """Hand on the poses of the robot's odometry that have waited too long for a scan."""
        self._refine(lambda refined: refined.expire(now))

    def finish(self) -> None:
        """No more input will come."""
        if core := self._scan_odometry:
            self._register(self.merger.flush(core.frames, core.settings))
        self._refine(RefinedOdometry.finish)
        self.select(KeyframeSelector.finish)

    def extend_graph(self, odometry: OdometryPose) -> None:
        self.backend.notice(odometry)
        self.backend.run(partial(_extend, odometry))

    def place_scans(self, odometry: OdometryPose) -> None:
        self.selection.notice(odometry)
        self.select(lambda selector: selector.add_odometry(odometry))

    def select(self, action: Callable[[KeyframeSelector], list[QueryScan]]) -> None:
        """Each scan that the action selects is looked up among the keyframes."""
        self.selection.run(partial(self._look_up, action))

    def decide(self, backend: Backend, now: float, solve: Callable[[Revision], object] | None) -> None:
        """On the back end's thread: give out its decisions and its pose, and begin the solve that is due."""
        report = backend.report()
        if solve and (revision := backend.next_revision(now)):
            solve(revision)
        self.map.run(lambda mapper: mapper.hear(report.decisions))
        self.backend.publish(report)

    def correct_map(self, path: CorrectedPath, judged: JudgedFixes | None = None) -> None:
        self.map.run(lambda mapper: mapper.follow(path, judged))

    def _register(self, scans: list[LidarScan]) -> None:
        for scan in scans:
            self.odometry.run(partial(self._track, scan))

    def _track(self, scan: LidarScan, odometry: ScanOdometry) -> None:
        self.follow_scan(odometry.process(scan))

    def _refine(self, action: Callable[[RefinedOdometry], list[OdometryPose]]) -> None:
        with self._refining:  # Wheels and scans come on different threads, and the poses must stay in order.
            for odometry in action(self._refined) if self._refined else ():
                self.backend.run(partial(_extend, odometry))
                self.place_scans(odometry)

    def _select_scan(self, scan: LidarScan) -> None:
        self.selection.notice(scan)
        self.select(lambda selector: selector.add_scan(scan))

    def _look_up(
        self, action: Callable[[KeyframeSelector], list[QueryScan]], selector: KeyframeSelector
    ) -> None:
        queries, self._run = action(selector), selector.run
        for query in queries:
            self.selection.publish(query)
            self.proposal.run(partial(self._propose_loops, query))

    def _propose_loops(self, query: QueryScan, proposer: LoopProposer) -> None:
        """An earlier run's loops would join the new run's poses of the same stamps."""
        if query.run == self._run:
            report = proposer.process(query)
            self.follow_places(query, report if query.run == self._run else replace(report, candidates=[]))
