"""Triggers that run on a worker and answer with their outcome, while the executor goes on."""

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from robust_perception.errors import InputError
from robust_perception.nodes.diagnostics import Diagnostics
from robust_perception.nodes.worker import Worker

_MOST_WAITING = 10


class SlowServices:
    def __init__(self, node: Node, diagnostics: Diagnostics) -> None:
        self._node, self._diagnostics, self._waiting = node, diagnostics, 0

    def offer(self, name: str, worker: Worker, action: Callable[[], str]) -> None:
        """`action` returns what it has done, or raises InputError."""

        async def answer(request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            if self._waiting >= _MOST_WAITING:
                response.success, response.message = False, 'the node is busy with earlier requests'
                return response
            self._waiting += 1
            outcome: Any = Future(executor=self._node.executor)
            worker.command(lambda: self._run(name, action, outcome))
            response.success, response.message = await outcome
            self._waiting -= 1
            return response

        # In the default group, a waiting request would keep every other callback waiting.
        self._node.create_service(Trigger, name, answer, callback_group=ReentrantCallbackGroup())

    def _run(self, name: str, action: Callable[[], str], outcome: Any) -> None:
        result = False, 'internal error: the log has the traceback'
        try:
            result = True, action()
        except InputError as error:
            result = False, str(error)
            self._diagnostics.passing(name, f'{name} failed: {error}')
        finally:
            outcome.set_result(result)
            if self._node.executor:
                self._node.executor.wake()
