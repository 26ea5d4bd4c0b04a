"""Recorded messages through the nodes' pipelines, wired as the launch file wires the nodes."""

import time
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from typing import Any

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags import messages
from robust_perception.io.bags.reader import Bag, Recorded, Topic
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.transforms import add_transforms
from robust_perception.replay.sources import kind_of
from robust_perception.replay.trajectory import Trajectory
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.graph_files import pose_values
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.places.keyframe_selection import KeyframeSelector, QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer
from robust_perception.slam.places.settings import PlaceSettings

_MOST_DELAYED = 50


class Mishaps:
    """How often each kind of thing went wrong, and the first time in words."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}

    def add(self, kind: str, words: str) -> None:
        self.counts[kind] += 1
        self.first.setdefault(kind, words)

    def sentences(self) -> list[str]:
        return [
            self.first[kind] + f' (and {n - 1} more like it)' * (n > 1) for kind, n in self.counts.items()
        ]


class Chain:
    """`publish` takes a topic, a time and a message."""

    def __init__(
        self,
        settings: tuple[ScanOdometrySettings, PlaceSettings, BackendSettings],
        sources: Mapping[str, Topic],
        trajectory: Trajectory,
        publish: Callable[[str, int, Any], None],
    ) -> None:
        scans, places, loops = settings
        self.sources, self.trajectory, self.publish = sources, trajectory, publish
        self.localising = scans.reference == 'map' and 'points' in sources
        self.scans = ScanOdometry(replace(scans, transform_timeout=0))
        self.mishaps, self.refusals = Mishaps(), Mishaps()
        self.matcher = LoopProposer(replace(places, robot=''))
        self.selector = KeyframeSelector(self.matcher.settings, self.mishaps.add)
        # A robot's parameter file names the robot's own state file, which a replay must leave alone.
        self.loops = Backend(replace(loops, state_file=''))
        self.selector.frames = self.scans.frames
        self.timings: defaultdict[str, array[float]] = defaultdict(lambda: array('f'))
        self.received: Counter[str] = Counter()
        self.delay = 0
        """From a stamp to the time of its recording. A sensor's clock need not be the recorder's."""
        self._patience = round(scans.transform_timeout * SECOND)
        self._delayed: deque[tuple[int, Any]] = deque()
        self._newest: dict[str, int] = {}
        self._now = 0
        if self.localising and not scans.map_file:
            raise InputError('reference is map, so set map_file')
        if self.localising:
            self.scans.set_map(read_cloud(scans.map_file))

    def run(self, bag: Bag, start: int, end: int, progress: Callable[[int], object]) -> None:
        """Over the messages that were recorded from `start` to `end`."""
        roles = {topic.name: role for role, topic in self.sources.items()}
        moving = [
            name
            for name, each in bag.topics.items()
            if kind_of(each) == 'TFMessage' and 'points' in self.sources
        ]
        fixed = [name for name in moving if name.endswith('/tf_static')]
        for recorded in bag.messages(fixed):
            self._take(bag, recorded, 'tf_static')
        for recorded in bag.messages([*roles, *(name for name in moving if name.endswith('/tf'))]):
            if recorded.time > end:
                break
            progress(recorded.time)
            if recorded.time >= start:
                self._now = recorded.time
                self._release(recorded.time - self._patience)
                self._take(bag, recorded, roles.get(recorded.topic.name, 'tf'))
        self._release(end + 1)
        self._match(self.selector.finish())

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.timings[stage].append(time.perf_counter() - started)

    def _take(self, bag: Bag, recorded: Recorded, role: str) -> None:
        self.received[role] += 1
        try:
            message = bag.decode(recorded)
            if role in ('tf', 'tf_static'):
                for complaint in add_transforms(self.scans.frames, message, role == 'tf_static'):
                    self.mishaps.add('tf', complaint)
            elif role == 'points':
                self._delayed.append((recorded.time, self._in_order(message, recorded)))
            elif role == 'odom':
                self._add_odom(self._in_order(message, recorded))
            else:
                {
                    'imu': self.scans.imu.add,
                    'odometry_edges': self.loops.add_odometry_edge,
                    'loop_candidates': self.loops.add_candidate,
                    'PoseGraph': self.loops.add_pose_graph,
                    'MapGraph': self.loops.add_map_graph,
                }[kind_of(recorded.topic) if role == 'graph' else role](message)
        except InputError as error:
            where = f'{recorded.topic.name}, {(recorded.time - bag.start) / SECOND:.3f} s into the bag'
            self.mishaps.add(recorded.topic.name, f'skipped a message on {where}: {error}')

    def _in_order(self, message: Any, recorded: Recorded) -> Any:
        """A node would take a step back in time for a looping bag, and forget all that came before."""
        name = recorded.topic.name
        if stamp_of(message) == 0:
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(recorded.time, SECOND)
        if (stamp := stamp_of(message)) <= self._newest.get(name, -1):
            raise InputError(f'its stamp {stamp / SECOND:.3f} is not after {self._newest[name] / SECOND:.3f}')
        self._newest[name], self.delay = stamp, recorded.time - stamp
        return message

    def _release(self, recorded_before: int) -> None:
        """A scan waits for its transforms in the bag's time, as it would in real time."""
        while self._delayed and (self._delayed[0][0] < recorded_before or len(self._delayed) > _MOST_DELAYED):
            message = self._delayed.popleft()[1]
            if (self.localising or 'odom' not in self.sources) and not self._register(message):
                continue
            if not self.localising:
                self._match(self.selector.add_scan(message))

    def _register(self, message: Any) -> bool:
        with self.timed('scan_registration'):
            report = self.scans.process(message)
        if (estimate := report.estimate) is None:
            self.refusals.add(
                report.status, f'{report.status} at {report.stamp / SECOND:.3f} s: {report.reason}'
            )
            return False
        frames = estimate.world_frame, estimate.base_frame
        odometry = messages.odometry(
            report.stamp, *frames, estimate.pose, estimate.covariance, *estimate.twist()
        )
        self.publish('scan_registration/odometry', self._now, odometry)
        if report.link:
            self.publish('tf', self._now, messages.transform(report.stamp, *report.link))
        if self.localising:
            self.trajectory.add(report.stamp, pose_values(estimate.pose[None])[0])
        else:
            self._add_odom(odometry)
        return True

    def _add_odom(self, message: Any) -> None:
        if self.localising:
            return
        self.loops.add_odom(message)
        readings = self.selector.odometry.readings
        known = readings[-1].stamp if readings else -1
        queries, readings = self.selector.add_odom(message), self.selector.odometry.readings
        # A message after a gap is only taken together with the next.
        for reading in list(takewhile(lambda each: each.stamp > known, reversed(readings)))[::-1]:
            self.trajectory.add(reading.stamp, reading.values)
        self._match(queries)

    def _match(self, queries: list[QueryScan]) -> None:
        for query in queries:
            with self.timed('place_matching'):
                report = self.matcher.process(query)
            if report.status != 'ok':
                when = query.visit.stamp / SECOND
                self.mishaps.add(report.status, f'place matching at {when:.3f} s: {report.reason}')
            for edge in report.candidates:
                message = messages.odometry(
                    edge.stamp, edge.first, edge.second, matrix_of(edge.pose), edge.covariance
                )
                self.loops.add_candidate(message)
                self.publish('loop_candidates', self._now, message)
