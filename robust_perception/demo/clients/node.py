"""Drives a node in another process over DDS, for the demo, the tests and the benchmarks."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from robust_perception.nodes.loopback import loopback_environment
from robust_perception.nodes.qos import LATCHED

Value = TypeVar('Value')
Client = TypeVar('Client', bound='NodeClient')
_START_NODE = 'from robust_perception.nodes.executables import {} as run; raise SystemExit(run())'
# The first start compiles the kernels.
START_SECONDS = 300.0
_BURST = 3


@contextmanager
def private_ros() -> Iterator[None]:
    """Run rclpy, here and in child processes, on loopback in a domain of its own."""
    with loopback_environment() as variables:
        before = dict(os.environ)
        os.environ.update(variables)
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        try:
            yield
        finally:
            rclpy.shutdown()
            os.environ.clear()
            os.environ.update(before)


def entry_point(name: str) -> list[str]:
    return [sys.executable, '-c', _START_NODE.format(name)]


class NodeProcess(subprocess.Popen[bytes]):
    def __init__(self, command: Sequence[str], namespace: str, ros_arguments: Sequence[str] = ()) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115 - its clients close it
        placing = ['-r', f'__ns:=/{namespace.lstrip("/")}'] if namespace else []
        super().__init__([*command, '--ros-args', *placing, *ros_arguments], stdout=self.log, stderr=self.log)


class NodeClient:
    """Starts the node, and collects what it publishes. Use it in a `with` block inside `private_ros`."""

    outputs: tuple[str, ...] = ()

    def __init__(
        self,
        name: str,
        ros_arguments: Sequence[str],
        command: Sequence[str] = (),
        namespace: str = '',
        process: NodeProcess | None = None,
    ) -> None:
        """`command` replaces the node's own. Given a `process`, the node runs there."""
        self.name = name
        self.inputs: dict[str, Any] = {}
        self.node = rclpy.create_node(f'{name}_client', namespace=namespace)
        self._full_name = self.node.resolve_topic_name(name)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.poses = self.collect(PoseWithCovarianceStamped, f'{name}/pose')
        self.diagnostics: list[DiagnosticArray] = []
        self.node.create_subscription(DiagnosticArray, '/diagnostics', self._on_diagnostics, 100)
        self.process = process or NodeProcess(command or entry_point(name), namespace, ros_arguments)

    def __enter__(self: Client) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop()
        finally:
            self.process.log.close()
            self._executor.shutdown()
            self.node.destroy_node()

    def collect(self, kind: type, topic: str, qos: Any = 100) -> list[Any]:
        """A list that fills with the topic's messages while this client waits."""
        messages: list[Any] = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def wait_for(self, condition: Callable[[], Value | None], what: str, seconds: float = 60.0) -> Value:
        end = time.monotonic() + seconds
        while not (value := condition()):
            if self.process.poll() is not None:
                raise ChildProcessError(f'the node ended before {what}. It said:\n{self.log()}')
            if time.monotonic() > end:
                raise TimeoutError(f'{seconds:.0f} s passed before {what}. The node said:\n{self.log()}')
            self.spin(0.02)
        return value

    def spin(self, seconds: float) -> None:
        """Take one message, waiting no longer than this."""
        self._executor.spin_once(seconds)

    def catch_up(self) -> None:
        """Take some of the messages that have come, without waiting."""
        for _ in range(_BURST):
            self.spin(0.0)

    def latest(self, kind: type, topic: str) -> Any:
        """The message that a latched topic holds now."""
        messages: list[Any] = []
        subscription = self.node.create_subscription(kind, topic, messages.append, LATCHED)
        self.wait_for(lambda: messages, f'{topic} was heard')
        self.node.destroy_subscription(subscription)
        return messages[-1]

    def status(self) -> dict[str, str]:
        """The latest diagnostic's values, and its `message`."""
        if not self.diagnostics:
            return {}
        latest = self.diagnostics[-1].status[0]
        return {'message': latest.message, **{each.key: each.value for each in latest.values}}

    def call(self, kind: Any, name: str, **request: Any) -> Any:
        service: Any = self.node.create_client(kind, f'{self.name}/{name}')
        self.wait_for(service.service_is_ready, f'{name} was offered')
        answer = service.call_async(kind.Request(**request))
        self.wait_for(answer.done, f'{name} answered')
        self.node.destroy_client(service)
        return answer.result()

    def set(self, name: str, value: Any) -> Any:
        parameter = Parameter(name, value=value).to_parameter_msg()
        return self.call(SetParameters, 'set_parameters', parameters=[parameter]).results[0]

    def wait_until_active(self) -> None:
        """And until it hears our `inputs`, and we hear its `outputs`."""

        def connected() -> bool:
            heard = all(each.get_subscription_count() for each in self.inputs.values())
            speaks = all(self.node.count_publishers(f'{self.name}/{each}') for each in self.outputs)
            return heard and speaks and self.is_active()

        self.wait_for(connected, 'it was active', START_SECONDS)

    def is_active(self) -> bool:
        return self.status().get('status') == 'waiting'

    def answers(self) -> int:
        """Of a node that solves one cloud at a time."""
        return sum(int(self.status().get(name, 0)) for name in ('poses', 'solved', 'refused'))

    def is_answered_ok(self, action: Callable[[], Any]) -> bool:
        """Act, and wait for the solve that follows. If it was refused, `status` says why."""
        answers = self.answers()
        action()
        self.wait_for(lambda: self.answers() > answers, 'it answered')
        return self.status()['status'] == 'ok'

    def stop(self, number: int = signal.SIGINT) -> int:
        """The node's exit status."""
        self.process.send_signal(number)
        try:
            return self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def log(self) -> str:
        log = self.process.log.fileno()
        return os.pread(log, os.fstat(log).st_size, 0).decode(errors='replace')

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        if message.status[0].name == self._full_name:
            self.diagnostics.append(message)
