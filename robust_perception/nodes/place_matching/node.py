"""The `place_matching` node: the executor chooses scans, the worker matches them, a third thread draws."""

import math
import threading
import time
from functools import partial

from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from robust_perception.errors import InputError
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.io.files import confined, naming_failures
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.text import excerpt
from robust_perception.kernels.preloading import preload
from robust_perception.nodes.diagnostics import OK, WARN
from robust_perception.nodes.place_matching.map_output import PlaceMap
from robust_perception.nodes.place_matching.team import KEYFRAMES, Outbox, Team, keyframe_in, poses_in
from robust_perception.nodes.qos import EDGES, LATCHED
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.steady_tf import SteadyTf
from robust_perception.nodes.topic_watch import SILENT_SECONDS
from robust_perception.parameters.declarations import PlaceNodeSettings
from robust_perception.simulation import warm_up
from robust_perception.slam.places.keyframe_selection import KeyframeSelector, Part, QueryScan
from robust_perception.slam.places.loop_proposal import LoopProposer, PlaceReport

_ODOM_DEPTH = 1000
# The scans have paused after SILENT_SECONDS, and this many times the wait for the last one.
_SILENT_PERIODS = 3
_TRANSFORM_SECONDS = 1.0


class PlaceMatchingNode(SolverNode[PlaceNodeSettings]):
    """Methods named `_on_*` run on the executor, which alone touches the selector."""

    def __init__(self, stopping: threading.Event) -> None:
        super().__init__('place_matching', PlaceNodeSettings, stopping)
        self._selector = KeyframeSelector(self.settings, self.diagnostics.passing)
        self._matcher = LoopProposer(self.settings)
        self._map = PlaceMap(self._matcher, self.report_failure, self.diagnostics.passing)
        self._tf = SteadyTf(self, lambda: self.settings)
        self._team: Team | None = None
        self._last_scan, self._pause_at = time.monotonic(), math.inf
        self._part: Part | None = None
        self._others_are_mapped = False
        self.diagnostics.counts = self._selector.counts
        self.diagnostics.counts.update(chosen_scans=0, dropped_scans=0)
        self.slow_services.offer('~/save_map', self._map.worker, self._save_map)

    def load_solvers(self) -> None:
        preload(warm_up.warm_up_scans)

    def advertise(self) -> None:
        self._candidates = Outbox(self.output(Odometry, 'loop_candidates', EDGES))
        self._team = Team(self.output) if self.settings.robot else None
        self._map.advertise(self.output)

    def subscribe(self) -> None:
        self.follow_tf(self._selector.frames, lambda: self._offer(self._selector.take()))
        if self._team:
            self.input(PointCloud2, 'keyframes', self._on_keyframe, KEYFRAMES)
            self._corrections = self.input(TFMessage, 'loop_closure/poses', self._on_poses, LATCHED)
            self._tf.start(self._team.tf)
            self.while_active.callback(self._tf.stop)
        else:
            self._corrections = self.input(Path, 'loop_closure/path', self._on_path, LATCHED, raw=True)
        self._listen(self.settings.qos)
        self._active_since = self._unblocked_at = time.monotonic()
        self.while_active.callback(self._stop_listening)
        for name in ('no_points', 'no_odom', 'no_path', 'no_transform', 'unlinked'):
            self.while_active.callback(self.diagnostics.fault, name, None)

    def apply(self, settings: PlaceNodeSettings, names: set[str]) -> None:
        if 'save_file' in names and settings.save_file != self.settings.save_file:
            confined(settings.save_folder, settings.save_file, 'save')
        if self.active and settings.qos != self.settings.qos:
            self._stop_listening()
            self._listen(settings.qos)
        self._selector.settings = settings
        self.worker.command(partial(setattr, self._matcher, 'settings', settings), replacing='settings')

    def forget_inputs(self) -> None:
        self._selector.reset()
        self._tf.link = None

    def reset(self) -> None:
        self._matcher.reset()
        if self.active:
            self.diagnostics.result(OK, 'waiting', 'reset, and waiting for input')

    def stop_threads(self, patience: float) -> bool:
        self._tf.stop()
        return super().stop_threads(patience) & self._map.worker.stop(patience)

    def watch_inputs(self) -> None:
        now = time.monotonic()
        for name, source in (('no_points', self._scans), ('no_odom', self._odom)):
            source.adapt()
            self.diagnostics.fault(name, source.silence(), WARN)
        if now - self._active_since >= SILENT_SECONDS:
            self.diagnostics.fault('no_path', self._corrections.unheard(), WARN)
        # A moving transform often comes a moment after its scan.
        self._unblocked_at = self._unblocked_at if self._selector.obstacle else now
        blocked = now - self._unblocked_at > _TRANSFORM_SECONDS
        self.diagnostics.fault(
            'no_transform', f'scans wait: {self._selector.obstacle}' if blocked else None, WARN
        )
        if self._team:
            apart = self._part and self._others_are_mapped and not self._tf.link
            self.diagnostics.fault(
                'unlinked', 'no TF until loops link this robot to the map' if apart else None, WARN
            )
        paused = now > self._pause_at
        self._offer(self._selector.pause() if paused else [])
        self.diagnostics.flags['settled'] = paused and self.worker.idle
        self._map.refresh(self.settings.map_rate)
        self._send_edges()

    def _listen(self, qos: str) -> None:
        self._scans = SensorInput(self, PointCloud2, 'points', qos, self._on_scan)
        self._odom = SensorInput(self, Odometry, 'odom', qos, self._on_odom, _ODOM_DEPTH)

    def _stop_listening(self) -> None:
        self._scans.close()
        self._odom.close()

    def _on_scan(self, message: PointCloud2) -> None:
        now, period = time.monotonic(), time.monotonic() - self._last_scan
        self._last_scan, self._pause_at = now, now + max(SILENT_SECONDS, _SILENT_PERIODS * period)
        self.diagnostics.flags['settled'] = False
        self._offer(self._selector.add_scan(message))

    def _on_odom(self, message: Odometry) -> None:
        self._tf.hear(stamp_of(message))
        self._offer(self._selector.add_odom(message))
        if self._part != self._selector.part:  # The old correction says nothing of the new part.
            self._part, self._tf.link = self._selector.part, None

    def _on_keyframe(self, message: PointCloud2) -> None:
        try:
            keyframe = keyframe_in(message)
        except InputError as error:
            self.diagnostics.passing(
                'keyframe', f'skipped the keyframe {excerpt(message.header.frame_id)}: {error}'
            )
        else:
            stamp = stamp_of(message)
            self.enqueue(lambda: self._deliver(self._matcher.receive(keyframe, stamp)), KEYFRAMES.depth)

    def _on_path(self, serialised: bytes) -> None:
        self._map.correction = serialised

    def _on_poses(self, message: TFMessage) -> None:
        try:
            self._map.correction = frame, poses = poses_in(message)
        except InputError as error:
            self.diagnostics.passing('poses', f'skipped the corrected poses: {error}')
        else:
            # Until there is a map, the first robot to move begins it, and needs no loop.
            self._others_are_mapped = bool(poses)
            if self._team:
                self._tf.link = self._team.link(frame, poses, self._selector.odometry.frame, self._part)

    def _offer(self, queries: list[QueryScan]) -> None:
        for each in queries:
            if self._team:
                self._team.follow(each)
            self.worker.offer(partial(self._match, each), self.settings.queue_size)
            self.diagnostics.counts['chosen_scans'] += 1
            self.diagnostics.counts['dropped_scans'] = self.worker.dropped
            self._send_edges()

    def _send_edges(self) -> None:
        if self._team:
            self._team.steps.send()
        self._candidates.send()

    def _match(self, query: QueryScan) -> None:
        report = self._matcher.process(query)
        if self._team and report.kept and self.active:
            self._team.share(report.kept, query.visit.stamp)
        self._deliver(report)

    def _deliver(self, report: PlaceReport | None) -> None:
        if report is None:
            return
        for edge in report.candidates:
            self._candidates.add(edge)
        if self.active:
            self._candidates.send()
            values = {'method': self._matcher.settings.method, **report.values}
            self.diagnostics.result(
                OK if report.status == 'ok' else WARN, report.status, report.reason, values
            )

    def _save_map(self) -> str:
        path = confined(self.settings.save_folder, self.settings.save_file, 'save')
        _, frame, points = self._map.drawn()
        with naming_failures('write', path):
            if not len(points):
                raise InputError('the map is empty')
            path.parent.mkdir(parents=True, exist_ok=True)
        write_cloud(path, points)
        return f'saved {len(points)} points in the frame {frame!r} to {path}'
