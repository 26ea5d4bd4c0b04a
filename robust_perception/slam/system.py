"""The only wiring of odometry, places, the pose graph and the map. `replay` and the nodes both drive it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from robust_perception.graph.incremental.revisions import Revision
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.report import LoopReport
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
from robust_perception.slam.odometry.report import ScanReport
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.places.keyframe_selection import KeyframeSelector, QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport

Core = TypeVar('Core')
Output = TypeVar('Output')


def _ignore(_: object) -> None:
    pass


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
        self.imu: Callable[[ImuReading], object] = _ignore
        self._tracked: LidarScan | None = None
        self._proposed: set[Identity] = set()

    def add(self, measurement: Measurement) -> None:
        match measurement:
            case LidarScan() if self.odometry is not ABSENT:
                self.odometry.run(lambda odometry: self.follow_scan(odometry.process(measurement)))
            case LidarScan():
                self._select_scan(measurement)
            case OdometryPose():
                self.extend_graph(measurement)
                self.place_scans(measurement)
            case ImuReading():
                self.imu(measurement)
            case Edge() if identity_of(measurement) in self._proposed:
                self._proposed.remove(identity_of(measurement))  # Our own, come back over a topic.
            case Edge():
                self.backend.run(lambda backend: backend.intake.add_edges([measurement]))
            case FrontEndGraph():
                self.backend.run(lambda backend: backend.add_graph(measurement))

    def follow_scan(self, report: ScanReport) -> None:
        """A tracked scan goes on with its pose, once, however often it is solved again."""
        self.odometry.publish(report)
        if report.estimate and report.scan is not self._tracked:
            self._tracked = report.scan
            self.add(report.estimate.as_odometry(report.scan))
            self._select_scan(report.scan)

    def extend_graph(self, odometry: OdometryPose) -> None:
        self.backend.notice(odometry)
        self.backend.run(lambda backend: backend.intake.add_odometry(odometry))

    def place_scans(self, odometry: OdometryPose) -> None:
        self.selection.notice(odometry)
        self.select(lambda selector: selector.add_odometry(odometry))

    def select(self, action: Callable[[KeyframeSelector], list[QueryScan]]) -> None:
        """Each scan that the action selects is looked up among the keyframes."""
        self.selection.run(lambda selector: self._look_up(action(selector)))

    def decide(self, backend: Backend, now: float, solve: Callable[[Revision], object]) -> None:
        """On the back end's thread: give out its decisions and its pose, and begin the solve that is due."""
        report = backend.report()
        if revision := backend.next_revision(now):
            solve(revision)
        self.backend.publish(report)

    def correct_map(self, path: CorrectedPath) -> None:
        self.map.run(lambda mapper: mapper.follow(path))

    def _select_scan(self, scan: LidarScan) -> None:
        self.selection.notice(scan)
        self.select(lambda selector: selector.add_scan(scan))

    def _look_up(self, queries: list[QueryScan]) -> None:
        for query in queries:
            self.selection.publish(query)
            self.proposal.run(partial(self._propose_loops, query))

    def _propose_loops(self, query: QueryScan, proposer: LoopProposer) -> None:
        report = proposer.process(query)
        stamped = [with_stamps(each, query.timeline.steps) for each in report.candidates]
        if stamped and (backend := self.backend) is not ABSENT:
            self._proposed.update(map(identity_of, stamped))
            backend.run(lambda core: core.intake.add_edges(report.candidates, query.timeline.steps))
        self.proposal.publish(replace(report, candidates=stamped))
