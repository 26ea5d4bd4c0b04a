"""All five nodes under a looping bag, corrupt messages and a parameter change every second."""

import tempfile
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter

from benchmarks.processes import cpu_seconds, resident_megabytes
from benchmarks.soak_inputs import PERIOD, QUEUE, SCANS, Inputs, parameter_change
from benchmarks.soak_judge import OUTPUTS, REPEATS, Judge
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import NodeClient, private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.reader import Bag
from robust_perception.nodes.launching.plan import Plan, plan_chain
from robust_perception.nodes.player.playback import Playback
from robust_perception.nodes.player.player import Player
from robust_perception.parameters.values import KINDS

_PASS_SECONDS = SCANS * PERIOD / SECOND
_CORRUPT_A_SECOND = 2
_LONGEST_SILENCE = 10.0
# In seconds: the bag pauses for a node that lags, the run fails after a long pause, and it ends at a hang.
_MOST_LAG, _LONGEST_WAIT, _HANG = 3.0, 5.0, 300.0
# Loops close only at the end of a pass. A named method that false loops mislead is refused until the next.
_SILENCES = {
    'loop_closure/accepted': 4 * _PASS_SECONDS,
    'loop_closure/pose': _PASS_SECONDS,
    'loop_closure/fix': _PASS_SECONDS,
}
_MOST_GROWTH_MEGABYTES = 10.0
_MOST_COMPLAINTS = 20


def main(minutes: float, apart: bool, wheels: bool, seed: int = 0) -> bool:
    """With `apart` each mapping node has its own process, so that odometry too comes over a topic.

    With `wheels` the robot has its own odometry.
    """
    with (
        private_ros(),
        tempfile.TemporaryDirectory() as folder,
        ChainClient(_plan(folder, apart, wheels), apart) as chain,
        ExitStack() as stack,
    ):
        node = rclpy.create_node('soak')
        stack.callback(node.destroy_node)
        matches = stack.enter_context(NodeClient('match_estimation', ['-p', 'threads:=1']))
        chain.clients['match_estimation'] = matches
        images = ['-p', 'threads:=1', '-r', 'matches:=image_matches', '-r', 'camera_info:=image_info']
        chain.clients['image_matching'] = stack.enter_context(NodeClient('image_matching', images))
        soak = _Soak(node, chain.clients, np.random.default_rng(seed), apart, wheels)
        soak.inputs.write_bag(Path(folder, 'drive'))
        chain.wait_until_active()
        for client in chain.clients.values():  # Nothing spins them, and verdicts would wait for a full one.
            for subscription in list(client.node.subscriptions):
                client.node.destroy_subscription(subscription)
        bag = stack.enter_context(Bag(Path(folder, 'drive')))
        player = stack.enter_context(Player(bag, Playback(loop=True, wait_for={'points': 1})))
        played = stack.enter_context(ThreadPoolExecutor(1)).submit(player.run)
        stack.callback(player.stopping.set)
        soak.run(player, 60 * minutes)
        player.stopping.set()
        played.result()
        faults = [*soak.report_outputs(), *soak.report_nodes(), *soak.judge.complaints]
    for fault in faults[:_MOST_COMPLAINTS]:
        print(f'Failed: {fault}')
    return not faults


def _plan(folder: str, apart: bool, wheels: bool) -> Plan:
    arguments = {'voxel': '0.5', 'base_frame': 'base_link', 'use_sim_time': 'true'}
    arguments |= {'state_file': f'{folder}/state.jsonl', 'map_database': f'{folder}/map.db'}
    plan = plan_chain(arguments | ({'odom': 'odom'} if wheels else {}))
    plan.nodes[0].parameters['queue_size'] = QUEUE
    for each in plan.nodes:
        each.parameters['threads'] = 1  # Five nodes share the machine.
    for each in plan.nodes[1:] if apart else ():
        each.remappings['odom'] = 'scan_registration/odometry'
    return plan


class _Soak:
    def __init__(
        self,
        node: Node,
        clients: dict[str, NodeClient],
        random: np.random.Generator,
        apart: bool,
        wheels: bool,
    ) -> None:
        self.inputs = Inputs(node, random, apart, wheels)
        self.judge = Judge(node, self.inputs)
        self._node, self._clients, self._random = node, clients, random
        names = {name: name if apart or name not in KINDS else 'mapping_node' for name in clients}
        self._processes = {names[name]: client for name, client in clients.items()}
        self._setters = {
            name: node.create_client(SetParameters, f'{name}/set_parameters') for name in clients
        }
        self._unanswered: dict[int, tuple[float, str]] = {}
        self._changes: Counter[bool] = Counter()
        self._slowest_answer, self._longest_wait, self._requests = 0.0, (0.0, ''), count()
        self._recent: deque[str] = deque(maxlen=8)
        self._megabytes: list[list[float]] = []

    def run(self, player: Player, seconds: float) -> None:
        executor = SingleThreadedExecutor()
        executor.add_node(self._node)
        while not player.published:
            executor.spin_once(0.05)
        began, used, told, before = time.monotonic(), self._measure(cpu_seconds), 0, player.now
        for tick in range(round(seconds * _CORRUPT_A_SECOND)):
            if not self._play_on(player, executor, before):
                break
            before, self.judge.clock = player.now, (tick + 1) / _CORRUPT_A_SECOND
            # Apart from those of the bag and of other passes, with room for repeated solves on TF.
            stamp = before + (2 * tick + 1) * REPEATS
            topic, kind = self.inputs.send_corrupt(stamp)
            self._recent.append(f'{kind} on {topic}')
            if tick % _CORRUPT_A_SECOND == 0:
                self._megabytes.append(self._measure(resident_megabytes))
                self._change_a_parameter(valid=self._random.random() < 2 / 3)
            else:
                self.inputs.send_matches_and_images(stamp + REPEATS)
            if len(self.judge.complaints) > told:
                self.judge.complaints[told] += f', after {"; ".join(self._recent)}'
                told = len(self.judge.complaints)
        self._cores = np.subtract(self._measure(cpu_seconds), used) / (time.monotonic() - began)

    def _play_on(self, player: Player, executor: SingleThreadedExecutor, since: int) -> bool:
        """For one tick. False if a node has ended or hangs.

        The bag waits for a node that lags. A busy machine then fails the run by that wait alone, and not by
        dropped scans and all that follows from them.
        """
        began = time.monotonic()
        while _bag_seconds(since, player.now) < 1 / _CORRUPT_A_SECOND:
            executor.spin_once(0.02)
            awaited = [what for sent, what in self._unanswered.values() if sent < began - _MOST_LAG]
            if _bag_seconds(self.judge.newest_scan, player.now) > _MOST_LAG:
                awaited.append('a pose from scan_registration')
            player.paused = bool(awaited)
            if awaited:
                self._longest_wait = max(self._longest_wait, (time.monotonic() - began, awaited[0]))
            if self._longest_wait[0] > _HANG or any(
                each.process.poll() is not None for each in self._clients.values()
            ):
                return False
        return True

    def report_outputs(self) -> list[str]:
        seconds, sent, faults = self.judge.clock, self.inputs.sent, []
        topics, (wait, awaited) = {topic for topic, _ in sent}, self._longest_wait
        print(
            f'{seconds / 60:.1f} minutes, {seconds / _PASS_SECONDS:.1f} passes, {self.judge.maps} maps; '
            f'{sent.total()} corrupt messages of {len(sent)} kinds on {len(topics)} topics; '
            f'{self._changes[True]} valid and {self._changes[False]} invalid parameters, '
            f'answered within {self._slowest_answer:.2f} s; the bag waited {wait:.1f} s at most\n'
        )
        if wait > _LONGEST_WAIT:
            faults.append(f'the bag waited {wait:.0f} s for {awaited}')
        if not self.judge.maps:
            faults.append('no map came')
        print('| Output | Messages | Wrong | Worst error | Longest silence, s |\n|---|---|---|---|---|')
        for name in OUTPUTS:
            if self.inputs.has_wheels and name == 'TF odom to base_link':  # The robot's own, then.
                continue
            tally = self.judge.tallies[name]
            silence = np.diff([0, *tally.arrivals, seconds]).max()
            worst = '{:.2f} m, {:.2f}°'.format(*tally.worst)
            judged = 'not judged |' if name == 'image_matches' else f'{tally.wrong} | {worst}'
            print(f'| {name} | {len(tally.arrivals)} | {judged} | {silence:.1f} |')
            if not tally.arrivals or silence > _SILENCES.get(name, _LONGEST_SILENCE):
                faults.append(f'{name} was silent for {silence:.0f} s')
        return faults

    def report_nodes(self) -> list[str]:
        """Stops them. The first quarter of the run fills their caches and buffers."""
        quarters = np.array([np.median(each, axis=0) for each in np.array_split(self._megabytes, 4)])
        faults = []
        print('\n| Process | Median memory in each quarter, MB | Cores | Tracebacks | Exit status |')
        print('|---|---|---|---|---|')
        for (name, client), memory, cores in zip(
            self._processes.items(), quarters.T, self._cores, strict=True
        ):
            crashed, status, log = client.process.poll() is not None, client.stop(), client.log()
            cells = ', '.join(f'{each:.0f}' for each in memory), f'{cores:.2f}'
            print(f'| {name} | {" | ".join(cells)} | {log.count("Traceback")} | {status} |')
            if crashed or status or 'Traceback' in log:
                cause = log[log.find('Traceback') :][:8000] if 'Traceback' in log else log[-3000:]
                faults.append(f'{name} crashed or met a bug:\n{cause}')
            if (growth := memory[3] - memory[1]) > _MOST_GROWTH_MEGABYTES:
                faults.append(f'{name} grew by {growth:.0f} MB')
        return faults

    def _measure(self, measure: Any) -> list[float]:
        return [
            measure(each.process.pid) if each.process.poll() is None else np.nan
            for each in self._processes.values()
        ]

    def _change_a_parameter(self, valid: bool) -> None:
        node, name, value = parameter_change(self._random, valid)
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        number, what = next(self._requests), f'{node} {name}:={value}'
        self._unanswered[number] = time.monotonic(), what
        self._setters[node].call_async(request).add_done_callback(
            partial(self._on_answer, number, what, valid)
        )
        self._changes[valid] += 1
        self._recent.append(what)

    def _on_answer(self, number: int, what: str, valid: bool, answer: Any) -> None:
        self._slowest_answer = max(self._slowest_answer, time.monotonic() - self._unanswered.pop(number)[0])
        result = answer.result().results[0]
        if result.successful != valid:
            self.judge.complaints.append(f'{what} was {f"refused: {result.reason}" if valid else "accepted"}')


def _bag_seconds(earlier: int, later: int) -> float:
    """Across the end of a pass too."""
    return (later - earlier) / SECOND % _PASS_SECONDS
