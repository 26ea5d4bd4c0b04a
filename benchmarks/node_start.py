"""How long each node takes from its launch to active, once compiled, and what it costs while idle."""

import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.processes import cpu_seconds, peak_megabytes
from robust_perception.demo.clients.loop import LoopClient, edge_messages
from robust_perception.demo.clients.node import START_SECONDS, NodeClient, private_ros
from robust_perception.parameters.values import ALL_KINDS
from robust_perception.simulation.graphs import street_drive

MOST_SECONDS, MOST_LOAD = 3.0, 0.02
STARTS, IDLE_SECONDS, POSES = 5, 10.0, 5000


def idle_load(client: NodeClient) -> float:
    """As a share of one core."""
    before, end = cpu_seconds(client.process.pid), time.monotonic() + IDLE_SECONDS
    while time.monotonic() < end:
        client.spin(0.2)
    return (cpu_seconds(client.process.pid) - before) / IDLE_SECONDS


def start(name: str, rests: bool) -> tuple[float, float, float]:
    """Seconds until the node logs that it is active, its megabytes, and its idle load if it `rests`."""
    with NodeClient(name, []) as client:
        launched = time.time()
        [active] = client.wait_for(
            lambda: re.findall(r'\[([\d.]+)\] \S+ active', client.log()), 'it was active', START_SECONDS
        )
        load = idle_load(client) if rests else np.nan
        return float(active) - launched, peak_megabytes(client.process.pid), load


def load_with_a_graph() -> float:
    """Once its input has stopped, while it goes on sending TF."""
    with LoopClient() as client:
        client.wait_until_active()
        client.send(edge_messages(street_drive(np.random.default_rng(0), POSES).graph))
        client.settle(START_SECONDS)
        return idle_load(client)


def main() -> bool:
    subprocess.run([Path(sys.executable).with_name('robust-perception'), 'compile'], check=True)
    print(f'| Node | To active, median of {STARTS} | Slowest | Idle, of a core | Memory |')
    print('|---|---|---|---|---|')
    met = True
    with private_ros():
        for name in ALL_KINDS:
            seconds, megabytes, loads = np.array([start(name, each == 0) for each in range(STARTS)]).T
            print(
                f'| `{name}` | {np.median(seconds):.2f} s | {seconds.max():.2f} s | {loads[0]:.1%} '
                f'| {megabytes.max():.0f} MB |',
                flush=True,
            )
            met &= seconds.max() <= MOST_SECONDS and loads[0] < MOST_LOAD
        load = load_with_a_graph()
    print(f'\n`loop_closure`, idle with {POSES:,} poses and sending TF: {load:.1%} of a core')
    return bool(met and load < MOST_LOAD)
