"""The `loop_closure` node: the back end on the worker, its revisions on a second thread, TF on a third."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix

from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import FrameTree
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.belief import Belief
from robust_perception.graph.incremental.revisions import Revision
from robust_perception.io.map_database import MapContents
from robust_perception.io.messages.fields import frame_name, stamp_of
from robust_perception.io.messages.front_ends import MAP_GRAPH, POSE_GRAPH
from robust_perception.io.messages.graph_messages import MAP_TOPIC, POSE_TOPIC
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.kernels.preloading import preload
from robust_perception.limits import limit_on
from robust_perception.nodes.delivery.inbox import Inbox
from robust_perception.nodes.diagnostics import ERROR, OK, WARN
from robust_perception.nodes.loop_closure.graph_input import GraphInput
from robust_perception.nodes.loop_closure.outputs import LoopOutputs
from robust_perception.nodes.process import Process
from robust_perception.nodes.qos import KEPT_BY_DDS
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.nodes.steady_tf import SteadyTf
from robust_perception.nodes.topic_watch import SILENT_SECONDS
from robust_perception.parameters.declarations import LoopNodeSettings
from robust_perception.simulation import warm_up
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.graph_files import graph_path
from robust_perception.slam.backend.report import LoopReport
from robust_perception.slam.backend.stored_graph import JudgedFixes
from robust_perception.slam.map.assembly import CorrectedPath
from robust_perception.slam.map.recorder import earlier_runs
from robust_perception.slam.measurements import FrontEndGraph, LidarScan, OdometryPose, edge_of
from robust_perception.slam.system import ABSENT, Stage

_REPORT_SECONDS, _RESTING_SECONDS = 0.2, 1.9
_FAILED = Refusal('internal_error', 'the solver failed, and the log has the traceback')
_LEVELS = {'ok': OK, 'waiting': OK, 'solving': OK, 'bad_state_file': ERROR, 'internal_error': ERROR}


class LoopClosureNode(SolverNode[LoopNodeSettings]):
    """Methods named `_on_*` run on the executor. Only the worker touches the back end."""

    def __init__(self, process: Process) -> None:
        super().__init__('loop_closure', LoopNodeSettings, process)
        self._reviser = self.new_worker()
        self._opened: Backend | None = None
        self._odom: SensorInput | None = None
        self._fixes: SensorInput | None = None
        self._frames, self._follows_tf = FrameTree(), False
        self._wanted = self.settings
        self._tf = SteadyTf(self, lambda: self.settings)
        self._publishing = threading.Lock()
        self._source, self._odom_heard = 'odom', False
        self._graphs = {
            topic: GraphInput(self, topic, kind, self._on_graph)
            for topic, kind in ((POSE_TOPIC, POSE_GRAPH), (MAP_TOPIC, MAP_GRAPH))
        }
        self._drawn: tuple[Any, ...] = ()
        self._drawn_at = self._reported_at = self._stepped_at = -math.inf
        self._at_rest = False
        self._reported: tuple[Any, ...] = ()
        self._offer('~/save_graph', Backend.save)
        self._offer('~/load_graph', Backend.load)

    @property
    def _backend(self) -> Backend:
        if self._opened is None:
            raise InputError('the node is not configured')
        return self._opened

    def load_solvers(self) -> None:
        preload(warm_up.warm_up_graphs)

    def advertise(self) -> None:
        self._earlier_runs()  # A file that cannot be read keeps the node unconfigured.
        self._outputs = LoopOutputs(self)
        self.worker.command(self._open)

    def subscribe(self) -> None:
        self._edges = Inbox(self, Odometry, 'odometry_edges', self._on_odometry_edge).watch
        self._candidates = Inbox(self, Odometry, 'loop_candidates', self._on_candidate).watch
        self.process.system.backend = Stage(self._run, self._publish, self._notice)
        self.while_active.callback(setattr, self.process.system, 'backend', ABSENT)
        for graph in self._graphs.values():
            graph.open()
            self.while_active.callback(graph.close)
        if 'scan_registration' not in self.process.arguments:  # It would hand over its poses.
            self._odom = self.sensor(Odometry, 'odom', self._on_odom, KEPT_BY_DDS)
        self._fixes, self._follows_tf = self.sensor(NavSatFix, 'fix', self._on_fix, KEPT_BY_DDS), False
        self.follow_tf(self._frames, lambda: None, topics=['/tf_static'])
        self._tf.start(self._outputs.tf)
        self._active_since = time.monotonic()
        self.while_active.callback(self._tf.stop)
        self.while_active.callback(self._await_publishing)

    def apply(self, settings: LoopNodeSettings, names: set[str]) -> None:
        if 'graph_file' in names and settings.graph_file != self.settings.graph_file:
            graph_path(settings)
        self._wanted = settings
        self.worker.command_once(self._take_settings)

    def offer_reset(self) -> None:
        self._offer('~/reset', Backend.reset)

    def clean_up(self) -> None:
        """The state file stays as it is, to be resumed from."""
        if self._opened:
            self._opened.close()
        self._opened, self._tf.link, self._drawn, self._odom_heard = None, None, (), False
        self._tf.earth_link = None
        self.diagnostics.fault('storage', None)
        self.diagnostics.clear_passing()

    def stop_threads(self, patience: float) -> bool:
        self._tf.stop()
        self.worker.finish(self.clean_up, patience)
        return super().stop_threads(patience) & self._reviser.stop(patience)

    def watch_inputs(self) -> None:
        patient = time.monotonic() - self._active_since < SILENT_SECONDS
        for topic, graph in self._graphs.items():
            graph.adapt()
            self.warn(topic, graph.fault(expected=topic == self._source and not patient))
        if not patient:
            # Two faults, because each is logged only as it begins.
            self.warn('no_odometry', self._odometry_silence())
            self.warn('no_candidates', self._candidate_silence())
            self.warn('no_fixes', self._fix_silence())
        # At rest, a step only serves a new subscriber or retries the state file.
        if not self._at_rest or time.monotonic() - self._stepped_at > _RESTING_SECONDS:
            self.worker.command_once(self._step)

    @property
    def _has_front_end(self) -> bool:
        return self._source in self._graphs or any(each.published for each in self._graphs.values())

    def _candidate_silence(self) -> str | None:
        needless = (self._has_front_end or self._follows_tf) and not self._candidates.publishers()
        return None if needless else self._candidates.unheard()

    def _fix_silence(self) -> str | None:
        """Most robots have no receiver, so it is missed only if it was named or has been heard."""
        is_expected = self.settings.use_fixes and (self.is_remapped('fix') or self._follows_tf)
        return self._fixes.silence() if self._fixes and is_expected else None

    def _odometry_silence(self) -> str | None:
        edges = self._edges.unheard()
        if self._source == 'odometry_edges':
            return edges
        if self._has_front_end and not (self._source == 'odom' and self._odom_heard):
            return None
        if not self._odom or not (silence := self._odom.silence()):
            return None
        in_a_chain = 'place_matching' in self.process.arguments
        takes_odom = in_a_chain or self.is_remapped('odom') or self._odom.is_published or self._odom_heard
        takes_edges = self.is_remapped('odometry_edges') or self._edges.had_publisher
        if takes_odom != takes_edges:
            return silence if takes_odom else edges
        return f'{silence}; {edges}' if edges else silence

    def _offer(self, service: str, action: Callable[[Backend], str]) -> None:
        self.slow_services.offer(service, self.worker, lambda: self._then_step(action, self._backend))

    def _await_publishing(self) -> None:
        """An inactive publisher drops what it is given, and a pose or a path is given only once."""
        with self._publishing:
            self._reported, self._at_rest = (), False

    def _on_odom(self, message: Odometry) -> None:
        self.process.system.extend_graph(OdometryPose.of(message, self.now))

    def _on_fix(self, message: NavSatFix) -> None:
        if not self._follows_tf:  # It is busy, and only a robot with an antenna needs it.
            self._follows_tf = True
            self.follow_tf(self._frames, lambda: None, topics=['/tf'])
        self._run(partial(Backend.add_fix, fix=Fix.of(message, self.now)))

    def _notice(self, odometry: LidarScan | OdometryPose) -> None:
        self._odom_heard = True
        self._tf.hear(odometry.stamp)

    def _on_odometry_edge(self, message: Odometry) -> None:
        if not self._odom_heard:
            self._tf.hear(stamp_of(message))
        self.process.system.add(edge_of(message, odometry=True))

    def _on_candidate(self, message: Odometry) -> None:
        self.process.system.add(edge_of(message, odometry=False))

    def _run(self, job: Callable[[Backend], object]) -> None:
        self.enqueue(lambda: self._then_step(job, self._backend), limit_on('waiting messages'))

    def _on_graph(self, topic: str) -> None:
        self.worker.command(partial(self._then_step, self._take_graph, topic))

    def _take_graph(self, topic: str) -> None:
        try:
            message = self._graphs[topic].take()
        except InputError as error:
            self._backend.intake.skip('invalid', f'a message on {topic}', str(error))
            return
        stamp = 0 if message is None else self._backend.add_graph(FrontEndGraph.of(topic, message))
        if stamp and not self._odom_heard:
            self._tf.hear(stamp)

    def _open(self) -> None:
        self._opened = Backend(self._wanted, earlier=self._earlier_runs)
        self._opened.fix_intake.frames = self._frames

    def _earlier_runs(self) -> MapContents:
        return earlier_runs(self.settings.map_database, with_keyframes=False)

    def _take_settings(self) -> None:
        if self._opened:
            self._then_step(self._opened.configure, self._wanted)

    def _then_step(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """The step goes behind all that has queued up, which is so judged in one batch."""
        self.worker.command_once(self._step)
        return action(*arguments)

    def _step(self) -> None:
        began, self._stepped_at = time.thread_time(), time.monotonic()
        with self._publishing:
            if self.active and (backend := self._opened):
                self.process.system.decide(backend, time.monotonic(), partial(self._begin_revision, backend))
        # Steps without a rest would starve the executor of the interpreter lock, and so of the next batch.
        time.sleep(time.thread_time() - began)

    def _publish(self, report: LoopReport) -> None:
        frame = frame_name(self._backend.settings.map_frame)
        self._tf.link, self._source = report.link, report.values['odometry_source']
        self._tf.earth_link = report.earth_link
        self._outputs.tell(report, self._backend.intake.run)
        self._outputs.show_pose(report, frame, self._backend.intake.base_frame)
        drawn = self._draw(self._backend, frame)
        values = {**report.values, 'settled': report.values['settled'] and drawn}
        if 'received_graphs' in values:
            values['dropped_graphs'] = sum(each.dropped for each in self._graphs.values())
        self._diagnose(report, values)

    def _begin_revision(self, backend: Backend, revision: Revision) -> None:
        self._reviser.command(partial(self._revise, backend, revision))

    def _revise(self, backend: Backend, revision: Revision) -> None:
        result: Belief | Refusal = _FAILED
        try:
            result = revision.solve()
        finally:
            self.worker.command(partial(self._then_step, backend.finish, revision, result, time.monotonic()))

    def _draw(self, backend: Backend, frame: str) -> bool:
        """Whether the published path and markers are up to date."""
        wanted, now = (backend.acceptance.belief, frame, self._outputs.poses_wanted), time.monotonic()
        if wanted != self._drawn and now - self._drawn_at >= 1 / self.settings.path_rate:
            drawing, on_map = backend.acceptance.drawing(), backend.acceptance.on_map()
            stored = backend.stored_poses(on_map)
            path = CorrectedPath(frame, drawing.times, pose_values(drawing.poses), backend.steps, stored)
            self.process.system.correct_map(path, JudgedFixes.of(backend.acceptance, on_map, backend.steps))
            self._outputs.draw(drawing, path)
            self._drawn, self._drawn_at = wanted, now
        return wanted == self._drawn

    def _diagnose(self, report: LoopReport, values: dict[str, Any]) -> None:
        now = time.monotonic()
        self.diagnostics.fault('storage', report.storage_fault or None)
        for name, warning in report.warnings.items():
            if name != 'tf' or self.settings.publish_tf:
                self.diagnostics.passing(name, warning)
        state = report.status, values['settled'], values
        urgent = state[:2] != self._reported[:2]
        if urgent or (state != self._reported and now - self._reported_at >= _REPORT_SECONDS):
            self._reported, self._reported_at = state, now
            self.diagnostics.result(_LEVELS.get(report.status, WARN), report.status, report.reason, values)
        self._at_rest = values['settled'] and state == self._reported
