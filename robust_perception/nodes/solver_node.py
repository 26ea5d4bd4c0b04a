"""What every node shares: parameters, a worker, diagnostics, `~/reset`, and the lifecycle."""

import logging
import threading
import traceback
from collections.abc import Callable, Container
from contextlib import ExitStack
from functools import partial
from typing import Any, Generic, TypeVar

from lifecycle_msgs.srv import ChangeState
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidHandle
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import FrameTree
from robust_perception.io.messages.transforms import add_transforms
from robust_perception.kernels.cache import COMPILING
from robust_perception.nodes.delivery.losses import subscribe
from robust_perception.nodes.diagnostics import ERROR, OK, WARN, Diagnostics, LibraryWarnings
from robust_perception.nodes.parameters import Parameters
from robust_perception.nodes.process import Process
from robust_perception.nodes.qos import STATIC_TF
from robust_perception.nodes.scan_input import ScanInput
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.slow_services import SlowServices
from robust_perception.nodes.topic_watch import TopicWatch
from robust_perception.nodes.worker import Job, Worker
from robust_perception.parameters.declarations import NodeSettings

NodeSettingsType = TypeVar('NodeSettingsType', bound=NodeSettings)
# Each tick wakes the executor, which is most of an idle node's load.
_TICK_SECONDS = 0.5
_TICKS_PER_REPORT = 2


class SolverNode(LifecycleNode, Generic[NodeSettingsType]):
    """Subclasses fill in the hooks. What `advertise` and `subscribe` create is undone in reverse."""

    def __init__(self, name: str, kind: type[NodeSettingsType], process: Process) -> None:
        super().__init__(name, cli_args=['--ros-args', *process.arguments.get(name, ())])
        self.active, self.process = False, process
        self.diagnostics = Diagnostics(self)
        self.parameters = Parameters(self, kind, self._apply)
        self.worker = self.new_worker()
        self.slow_services = SlowServices(self, self.diagnostics)
        self._sensors: list[SensorInput] = []
        self._warnings: set[str] = set()
        self.outboxes = ExitStack()
        """Their threads end before the node is cleaned up or destroyed."""
        self.while_configured, self.while_active = ExitStack(), ExitStack()
        self._warm, self._earlier = threading.Event(), list(process.nodes)
        self._started, self._had_its_turn, self._ticks = False, False, 0
        self._library_warnings = LibraryWarnings(self.diagnostics)
        logging.getLogger('robust_perception').addHandler(self._library_warnings)

        self.offer_reset()
        changing: Any = self._service_change_state
        changing.callback = partial(self._on_change_state, changing.callback)
        self._loaded = self.create_guard_condition(self._start_if_ready)
        # On the steady clock, which runs on while a bag is paused.
        self.create_timer(_TICK_SECONDS, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        process.nodes.append(self)
        self.worker.command(self._warm_up)

    @property
    def settings(self) -> NodeSettingsType:
        return self.parameters.settings

    @property
    def now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def new_worker(self) -> Worker:
        return Worker(self.report_failure, lambda: self.settings.threads)

    def load_solvers(self) -> None:
        """Compile the node's kernels, or load them from the cache. Runs on the worker."""

    def advertise(self) -> None:
        """Create the outputs, on configure."""

    def subscribe(self) -> None:
        """Create the inputs, on activate."""

    def apply(self, settings: NodeSettingsType, names: set[str]) -> None:
        """Take new settings, or refuse them with InputError."""

    def forget_inputs(self) -> None:
        """The executor's share of a reset."""

    def reset(self) -> None:
        """Forget all that past inputs taught. Runs on the worker."""
        if self.active:
            self.diagnostics.result(OK, 'waiting', 'reset, and waiting for input')

    def offer_reset(self) -> None:
        """A reset that cannot fail is answered at once, even in mid-solve."""
        self.create_service(Trigger, '~/reset', self._on_reset)

    def clean_up(self) -> None:
        """Return to the unconfigured state. Runs on the worker."""
        self.reset()

    def stop_threads(self, patience: float) -> bool:
        """Whether they ended in time."""
        logging.getLogger('robust_perception').removeHandler(self._library_warnings)
        self.outboxes.close()
        return self.worker.stop(patience)

    def watch_inputs(self) -> None:
        """Called a few times a second while active."""

    def warn(self, name: str, message: str | None) -> None:
        """The warning stands until it is cleared with None, or the node is deactivated."""
        self._warnings.add(name)
        self.diagnostics.fault(name, message, WARN)

    def output(self, kind: type, topic: str, qos: Any = 10) -> Any:
        publisher: Any = self.create_lifecycle_publisher(kind, topic, qos)
        self.while_configured.callback(self.destroy_lifecycle_publisher, publisher)
        return publisher

    def input(
        self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any, raw: bool = False
    ) -> TopicWatch:
        watch = TopicWatch.of(self, topic, kind)

        def hear(message: Any) -> None:
            watch.had_publisher = True
            callback(message)

        subscription = subscribe(self, kind, topic, hear, qos, raw)
        self.while_active.callback(self.destroy_subscription, subscription)
        return watch

    def sensor(
        self, kind: type, topic: str, callback: Callable[[Any], None], depth: int = 20, any_scan: bool = False
    ) -> SensorInput:
        """An input that follows the parameter `qos`. With `any_scan`, it takes each type of scan."""
        given = self, kind, topic, self.settings.qos, callback, depth
        sensor = ScanInput(*given, self.diagnostics.passing) if any_scan else SensorInput(*given)
        self._sensors.append(sensor)
        self.while_active.callback(lambda: self._sensors.pop().close())
        return sensor

    def enqueue(self, job: Job, most: int) -> None:
        """For a message that no later one replaces. It is dropped only if this many wait."""
        if self.worker.backlog < most:
            self.worker.command(job)
        else:
            self.diagnostics.counts['dropped_messages'] += 1
            warning = f'{most:,} messages wait for the solver, so new ones are dropped'
            self.diagnostics.passing('backlog', warning)

    def is_remapped(self, topic: str) -> bool:
        return bool(self.resolve_topic_name(topic) != self.resolve_topic_name(topic, only_expand=True))

    def follow_tf(
        self,
        frames: FrameTree,
        on_static: Job,
        own: Container[tuple[int, str, str]] = (),
        topics: Container[str] = ('/tf_static', '/tf'),
    ) -> None:
        """While active. `own` holds the stamps, parents and children of transforms to leave out."""

        def hear(message: TFMessage, static: bool) -> None:
            for complaint in add_transforms(frames, message, static, own):
                self.diagnostics.passing('tf', complaint)
            if static:
                on_static()

        if '/tf_static' in topics:
            self.input(TFMessage, '/tf_static', partial(hear, static=True), STATIC_TF)
        if '/tf' in topics:
            self.input(TFMessage, '/tf', partial(hear, static=False), 100)

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._started = True
        while not self._warm.wait(0.1):
            if self.process.stopping.is_set():
                return TransitionCallbackReturn.FAILURE
        if self.parameters.invalid:
            return TransitionCallbackReturn.FAILURE
        return self._attempt(self.advertise, self.while_configured, 'inactive', 'configured, and not active')

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        result = self._attempt(self.subscribe, self.while_active, 'waiting', 'active, and waiting for input')
        if result == TransitionCallbackReturn.SUCCESS:
            result = super().on_activate(state)
            self.active = True
            self.get_logger().info('active')
        return result

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.active = False
        self.while_active.close()
        for name in self._warnings:
            self.diagnostics.fault(name, None)
        self.worker.discard_inputs()
        self.worker.supersede()
        self.diagnostics.result(OK, 'inactive', 'configured, and not active')
        return super().on_deactivate(state)

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.while_configured.close()
        self.forget_inputs()
        self.worker.command(self.clean_up)
        self.diagnostics.result(OK, 'unconfigured', 'not configured')
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._started = True
        self.on_deactivate(state)
        return self.on_cleanup(state)

    def _on_change_state(
        self, change: Callable[..., Any], request: ChangeState.Request, response: ChangeState.Response
    ) -> Any:
        """rclpy raises on a transition that the state does not have, and never answers."""
        wanted, machine = request.transition, self._state_machine
        if wanted.label or any(wanted.id == each[0] for each in machine.available_transitions):
            return change(request, response)
        warning = f'refused transition {wanted.id}, which the state {machine.current_state[1]} lacks'
        self.diagnostics.passing('lifecycle', warning)
        response.success = False
        return response

    def _apply(self, settings: NodeSettingsType, names: set[str]) -> None:
        self.apply(settings, names)
        for each in self._sensors:
            each.set_qos(settings.qos)

    def _attempt(self, step: Callable[[], None], undo: ExitStack, *outcome: str) -> TransitionCallbackReturn:
        try:
            step()
        except InputError as error:
            undo.close()
            self.diagnostics.result(ERROR, 'bad_input', f'not starting: {error}')
            return TransitionCallbackReturn.FAILURE
        except Exception as error:  # rclpy would swallow it without a word.
            undo.close()
            self.report_failure(error)
            return TransitionCallbackReturn.FAILURE
        self.diagnostics.result(OK, outcome[0], outcome[1])
        return TransitionCallbackReturn.SUCCESS

    def _warm_up(self) -> None:
        try:
            self.load_solvers()
            self.diagnostics.fault(COMPILING, None)
            self.diagnostics.result(OK, 'unconfigured', 'not configured')
        finally:
            self._warm.set()
            self._loaded.trigger()

    def _start_if_ready(self) -> None:
        # Running on a default in place of a mistyped value could put wrong transforms on TF.
        invalid = '; '.join(self.parameters.invalid.values())
        self.diagnostics.fault('parameters', f'not starting until corrected: {invalid}' if invalid else None)
        if not self._warm.is_set() or not all(each._had_its_turn for each in self._earlier):
            return
        ready = not invalid and self.settings.autostart and not self._started
        if ready and self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()
        if not self._had_its_turn:
            self._had_its_turn = True
            for each in self.process.nodes:
                each._loaded.trigger()

    def _tick(self) -> None:
        self._start_if_ready()
        for each in self._sensors:
            each.adapt()
        if self.active:
            self.watch_inputs()
        self._ticks += 1
        if self._ticks % _TICKS_PER_REPORT == 0:
            self.diagnostics.publish()

    def _on_reset(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.worker.discard_inputs()
        self.worker.supersede()
        self.forget_inputs()
        self.worker.command_last(self.reset)
        response.success, response.message = True, 'the next input starts afresh'
        return response

    def report_failure(self, error: Exception) -> None:
        if isinstance(error, InvalidHandle):  # A result came for outputs that were cleaned up meanwhile.
            return
        self.diagnostics.log(ERROR, 'traceback', ''.join(traceback.format_exception(error)))
        self.diagnostics.result(ERROR, 'internal_error', f'{type(error).__name__}: {error}')
