"""Runs the mapping nodes in other processes and plays a bag to them, for the demo, tests and benchmarks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sensor_msgs.msg import PointCloud2

from robust_perception.demo.clients.loop import LoopClient
from robust_perception.demo.clients.node import START_SECONDS, NodeClient, NodeProcess, entry_point
from robust_perception.io.bags.reader import Bag
from robust_perception.io.files import FilePath
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.nodes.launching.plan import Plan, mapping_arguments, ros_arguments
from robust_perception.nodes.player.playback import Playback
from robust_perception.nodes.player.player import Player

Value = TypeVar('Value')


class ChainClient(ExitStack):
    """Starts the nodes of a plan, as the launch file does. Use it in a `with` block inside `private_ros`."""

    def __init__(self, plan: Plan, apart: bool = False) -> None:
        """With `apart` each node has a process of its own, as it has when it is started by hand."""
        super().__init__()
        self.clients: dict[str, Any] = {}
        self._plan, self._apart = plan, apart
        command = [*entry_point('mapping'), *mapping_arguments(plan.nodes)]
        shared = None if apart else NodeProcess(command, plan.namespace)
        for node in plan.nodes:
            is_loop_node = node.name == 'loop_closure'
            kind = partial(LoopClient, feeds=False) if is_loop_node else partial(NodeClient, node.name)
            client = kind(ros_arguments(node), namespace=plan.namespace, process=shared)
            self.clients[node.name] = self.enter_context(client)

    def wait_for(self, condition: Callable[[], Value | None], what: str, seconds: float = 120.0) -> Value:
        def heard() -> Value | None:
            for each in self.clients.values():
                each.catch_up()
            return condition()

        value: Value = self.clients['place_matching'].wait_for(heard, what, seconds)
        return value

    def statuses(self) -> dict[str, dict[str, str]]:
        return {name: client.status() for name, client in self.clients.items()}

    def wait_until_active(self) -> None:
        for each in self.clients.values():
            each.wait_until_active()

    def play(self, path: FilePath, rate: float = 1.0) -> None:
        """The bag's topics must be those of the plan, with its namespace."""
        prefix = f'/{self._plan.namespace}/'.replace('//', '/')
        with Bag(path) as bag, ThreadPoolExecutor(1) as pool:
            nodes = self._plan.nodes if self._apart else self._plan.nodes[:1]
            inputs = [prefix + each for node in nodes for each in node.remappings.values()]
            awaited = {topic: inputs.count(topic) for topic in bag.topics if topic in inputs}
            with Player(bag, Playback(rate, wait_for=awaited)) as player:
                played = pool.submit(player.run)
                seconds = START_SECONDS + (bag.end - bag.start) / 1e9 / rate
                try:
                    self.wait_for(played.done, 'the bag had played', seconds)
                finally:
                    player.stopping.set()
                    played.result()

    def settle(self) -> dict[str, dict[str, str]]:
        """Wait until the scans have stopped, and all that they gave is matched and judged."""

        def settled() -> bool:
            places, loops = (self.statuses().get(name) for name in ('place_matching', 'loop_closure'))
            if not places or places.get('settled') != 'True':
                return False
            sent = int(places.get('candidates', 0)) + int(places.get('measured_steps', 0))
            return not loops or (loops['settled'] == 'True' and int(loops['received_candidates']) == sent)

        self.wait_for(settled, 'the nodes had settled')
        return self.statuses()

    def map(self) -> np.ndarray:
        return decode_points(self.clients['place_matching'].latest(PointCloud2, 'place_matching/map'))
