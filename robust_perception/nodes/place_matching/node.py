"""The `place_matching` node: it selects scans as they come, proposes loops on its worker, and draws."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from operator import is_not
from weakref import WeakValueDictionary

from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from robust_perception.errors import InputError
from robust_perception.io.files import confined
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.text import excerpt
from robust_perception.kernels.preloading import preload
from robust_perception.nodes.delivery.inbox import Inbox
from robust_perception.nodes.diagnostics import OK, WARN
from robust_perception.nodes.place_matching.map_output import MapOutput, path_in
from robust_perception.nodes.place_matching.team import (
    KEYFRAMES,
    MOST_KEYFRAMES,
    EdgeOutput,
    Team,
    keyframe_in,
    poses_in,
)
from robust_perception.nodes.process import Process
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.scan_sources import ScanSources
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.steady_tf import SteadyTf
from robust_perception.nodes.topic_watch import SILENT_SECONDS, TopicWatch
from robust_perception.nodes.worker import Job
from robust_perception.parameters.declarations import PlaceNodeSettings
from robust_perception.simulation import warm_up
from robust_perception.slam.keys import run_of
from robust_perception.slam.map.keyframes import Keyframe
from robust_perception.slam.map.mapper import CorrectedPoses, Mapper
from robust_perception.slam.map.recorder import MapRecorder, earlier_runs
from robust_perception.slam.map.run_log import voxel_of
from robust_perception.slam.map.saving import save_map
from robust_perception.slam.measurements import LidarScan, OdometryPose
from robust_perception.slam.places.keyframe_selection import KeyframeSelector, Part, QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport
from robust_perception.slam.system import ABSENT, Stage

_ODOM_DEPTH = 1000
# The scans have paused after SILENT_SECONDS, and this many times the wait for the last one.
_SILENT_PERIODS = 3
_TRANSFORM_SECONDS = 1.0
# The rest between two writings of all the poses, for each keyframe.
_STORING_SECONDS = 0.003


class PlaceMatchingNode(SolverNode[PlaceNodeSettings]):
    """Methods named `_on_*` run on the executor. Whichever thread brings a scan or a pose selects."""

    def __init__(self, process: Process) -> None:
        super().__init__('place_matching', PlaceNodeSettings, process)
        self._selector = KeyframeSelector(self.settings, self.diagnostics.passing)
        self._proposer = LoopProposer(self.settings)
        mapper = Mapper(self._selector, self._proposer)
        self._map = MapOutput(mapper, self.new_worker(), self.diagnostics.passing)
        process.system.proposal = Stage(self._offer, self._deliver)
        process.system.map = Stage(lambda job: job(mapper))
        self._selecting, self._storing = threading.Lock(), threading.Lock()
        self._inputs: dict[str, SensorInput | ScanSources] = {}
        self._corrections: TopicWatch | None = None
        self._tf = SteadyTf(self, lambda: self.settings)
        self._team: Team | None = None
        self._awaited: WeakValueDictionary[str, Job] = WeakValueDictionary()
        """By key, the jobs of other robots' keyframes, for as long as the worker holds them."""
        self._recorder: MapRecorder | None = None
        self._stored_under: tuple[object, ...] = ()
        self._store_at = -math.inf
        self._last_scan, self._pause_at = time.monotonic(), math.inf
        self._part: Part | None = None
        self._others_are_mapped = False
        self.diagnostics.counts = self._selector.counts
        self.diagnostics.counts.update(chosen_scans=0, dropped_scans=0)
        self.slow_services.offer('~/save_map', self._map.worker, self._save_map)

    def load_solvers(self) -> None:
        preload(warm_up.warm_up_scans)

    def advertise(self) -> None:
        if name := self.settings.map_database:
            if self.settings.robot:
                raise InputError('a robot of a team cannot have a map_database')
            # Read here, so that a file that cannot be read keeps the node unconfigured.
            earlier = [earlier_runs(name)]
            self._selector.usual_voxel, self._recorder = voxel_of(earlier[0]), MapRecorder(name)
            self._proposer.earlier = lambda: earlier.pop() if earlier else earlier_runs(name)
            self.worker.command(self._proposer.reset)
            self.worker.command(self._store)
        self._candidates = EdgeOutput(self, 'loop_candidates')
        self._team = Team(self) if self.settings.robot else None
        self._map.advertise(self.output, self.settings.nav2)

    def subscribe(self) -> None:
        system = self.process.system
        system.selection = Stage(self._select, self._announce, self._notice)
        self.while_active.callback(setattr, system, 'selection', ABSENT)
        self.follow_tf(self._selector.frames, partial(system.select, KeyframeSelector.take))
        if self._team:
            Inbox(self, PointCloud2, 'keyframes', self._on_keyframe, KEYFRAMES, MOST_KEYFRAMES)
            self._corrections = self.input(TFMessage, 'loop_closure/poses', self._on_poses, LATCHED)
            self._tf.start(self._team.tf)
            self.while_active.callback(self._tf.stop)
        elif 'loop_closure' not in self.process.arguments:
            self._corrections = self.input(Path, 'loop_closure/path', self._on_path, LATCHED, raw=True)
            if self._recorder:
                self.input(TFMessage, 'loop_closure/poses', self._on_poses, LATCHED)
        if 'scan_registration' not in self.process.arguments:  # It would hand over its scans and poses.
            self._inputs = {
                'no_points': ScanSources(self, self._on_scan, lambda: None),
                'no_odom': self.sensor(Odometry, 'odom', self._on_odom, _ODOM_DEPTH),
            }
        self._active_since = self._unblocked_at = time.monotonic()

    def apply(self, settings: PlaceNodeSettings, names: set[str]) -> None:
        if 'save_file' in names and settings.save_file != self.settings.save_file:
            confined(settings.save_folder, settings.save_file, 'save')
        self._selector.settings = settings
        self.worker.command(partial(setattr, self._proposer, 'settings', settings), replacing='settings')

    def forget_inputs(self) -> None:
        self._select(KeyframeSelector.reset)
        self._tf.link = None

    def reset(self) -> None:
        with self._storing:
            if self._recorder:
                self._recorder.set_aside()
            self._proposer.reset()
        self._map.mapper.stored_poses = {}
        super().reset()

    def clean_up(self) -> None:
        """The database stays as it is, to go on from."""
        self._store(with_poses=True)
        self._proposer.reset()

    def stop_threads(self, patience: float) -> bool:
        self._tf.stop()
        self._map.worker.finish(partial(self._store, with_poses=True), patience)
        return super().stop_threads(patience) & self._map.worker.stop(patience)

    def watch_inputs(self) -> None:
        now = time.monotonic()
        for name, source in self._inputs.items():
            self.warn(name, source.silence())
        if self._corrections and now - self._active_since >= SILENT_SECONDS:
            self.warn('no_path', self._corrections.unheard())
        # A moving transform often comes a moment after its scan.
        self._unblocked_at = self._unblocked_at if self._selector.obstacle else now
        blocked = now - self._unblocked_at > _TRANSFORM_SECONDS
        self.warn('no_transform', f'scans wait: {self._selector.obstacle}' if blocked else None)
        if self._team:
            apart = self._part and self._others_are_mapped and not self._tf.link
            self.warn('unlinked', 'no TF until loops link this robot to the map' if apart else None)
        paused = now > self._pause_at
        if paused:
            self.process.system.select(KeyframeSelector.pause)
        self.diagnostics.flags['settled'] = paused and self.worker.idle
        if paused:
            self.worker.command_once(self._proposer.fill_gaps)
        self._map.refresh(self._proposer, self.settings.map_rate)
        self._store_poses()

    def _on_scan(self, message: PointCloud2) -> None:
        self.process.system.add(LidarScan(message, self.now))

    def _on_odom(self, message: Odometry) -> None:
        self.process.system.place_scans(OdometryPose.of(message, self.now))

    def _notice(self, measurement: LidarScan | OdometryPose) -> None:
        if isinstance(measurement, OdometryPose):
            self._tf.hear(measurement.stamp)
            return
        now, period = time.monotonic(), time.monotonic() - self._last_scan
        self._last_scan, self._pause_at = now, now + max(SILENT_SECONDS, _SILENT_PERIODS * period)
        self.diagnostics.flags['settled'] = False

    def _select(self, job: Callable[[KeyframeSelector], object]) -> None:
        with self._selecting:
            job(self._selector)
            if self._part != self._selector.part:  # The old correction says nothing of the new part.
                self._part, self._tf.link = self._selector.part, None

    def _on_keyframe(self, message: PointCloud2) -> None:
        if message.header.frame_id in self._awaited:  # Another robot has joined, and gets them all.
            return
        try:
            keyframe = keyframe_in(message)
        except InputError as error:
            key = excerpt(message.header.frame_id)
            self.diagnostics.passing('keyframe', f'skipped the keyframe {key}: {error}')
        else:
            stamp = stamp_of(message)
            self._awaited[keyframe.key] = job = partial(self._receive, keyframe, stamp)
            self.enqueue(job, MOST_KEYFRAMES)

    def _receive(self, keyframe: Keyframe, stamp: int) -> None:
        self._deliver(self._proposer.receive(keyframe, stamp))

    def _on_path(self, serialised: bytes) -> None:
        def follow() -> None:
            try:
                self.process.system.correct_map(path_in(serialised))
            except InputError as error:
                self.diagnostics.passing('path', f'skipped a path: {error}')

        self._map.worker.command(follow, replacing='path')

    def _on_poses(self, message: TFMessage) -> None:
        try:
            frame, poses = poses_in(message)
        except InputError as error:
            self.diagnostics.passing('poses', f'skipped the corrected poses: {error}')
        else:
            if not self._team:
                self._map.mapper.stored_poses = {key: pose for key, pose in poses.items() if run_of(key)}
                return
            self._map.mapper.follow(CorrectedPoses(frame, poses))
            # Until there is a map, the first robot to move begins it, and needs no loop.
            self._others_are_mapped = bool(poses)
            self._tf.link = self._team.link(frame, poses, self._selector.odometry, self._part)

    def _announce(self, query: QueryScan) -> None:
        if self._team:
            self._team.follow(query)
        self.diagnostics.counts['chosen_scans'] += 1

    def _offer(self, job: Callable[[LoopProposer], object]) -> None:
        self.worker.offer(partial(job, self._proposer), self.settings.queue_size)
        self.diagnostics.counts['dropped_scans'] = self.worker.dropped

    def _deliver(self, report: PlaceReport | None) -> None:
        if report is None:
            return
        self._store()  # Before anyone hears of it.
        self._candidates.send(report.candidates)
        if self._team and report.kept:
            self._team.share(report.kept, report.stamp)
        if self.active:
            values = {'method': self._proposer.settings.method, **report.values}
            level = OK if report.status == 'ok' else WARN
            self.diagnostics.result(level, report.status, report.reason, values)

    def _store(self, with_poses: bool = False) -> None:
        """Any thread may call it."""
        if not self._recorder:
            return
        mapper = self._map.mapper
        try:
            with self._storing:
                log = self._proposer.log
                assembled = mapper.assembled() if with_poses and mapper.correction else None
                if log is self._proposer.log:  # Or else a new run has just begun.
                    self._recorder.write(log, assembled)
        except InputError as error:
            self._stored_under = ()
            self.diagnostics.fault('storage', f'map_database is behind the robot: {error}')
        else:
            self.diagnostics.fault('storage', None)
        self.diagnostics.counts['stored_keyframes'] = self._recorder.stored_keyframes

    def _store_poses(self) -> None:
        """Once they have changed, and no more often than the writing allows."""
        mapper, now = self._map.mapper, time.monotonic()
        state = mapper.correction, mapper.stored_poses
        is_same = (
            bool(self._stored_under)
            and not any(map(is_not, state, self._stored_under))
            and len(self._proposer.keyframes) == self._stored_under[2]
        )
        if self._recorder and not is_same and now >= self._store_at:
            self._stored_under = *state, len(self._proposer.keyframes)
            self._store_at = now + _STORING_SECONDS * len(self._proposer.keyframes)
            self._map.worker.command(partial(self._store, with_poses=True), replacing='poses')

    def _save_map(self) -> str:
        path, mapper = confined(self.settings.save_folder, self.settings.save_file, 'save'), self._map.mapper
        assembled, remark = mapper.assembled(), ''
        if not assembled.keyframes and (own := mapper.by_odometry()).keyframes:
            assembled, remark = own, '. No loop links this run to the earlier ones, so it is saved alone'
        elif unlinked := len(self._proposer.keyframes) - len(assembled.keyframes):
            remark = f'. {unlinked} keyframes are not linked to the map yet, and are in the database alone'
        self._store(with_poses=True)
        contents = self._proposer.log.contents(assembled.poses, assembled.earth, assembled.fixes)
        return save_map(path, assembled, contents, self._recorder.path if self._recorder else None) + remark
