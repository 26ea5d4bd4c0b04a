"""Graphs streamed to the `loop_closure` node over DDS: its last verdicts, its delay and its memory."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.processes import peak_megabytes
from benchmarks.real_graphs import spoiled
from robust_perception.demo.clients.loop import LoopClient, edge_messages, edge_stamp
from robust_perception.demo.clients.node import private_ros
from robust_perception.io.messages.fields import stamp_of

_SPOILED = [
    ('CSAIL', 'add', 0.9),
    ('intel', 'alias', 0.5),
    ('manhattan', 'replace', 0.5),
    ('parking-garage', 'replace', 0.5),
    ('sphere2500', 'replace', 0.5),
]
_LARGE = 'city10000', 'add', 0.5
_EDGES_PER_SECOND = 1000
# The delay is measured on the large graph's last edges, at the rate of a fast front end.
_TIMED_EDGES, _TIMED_EDGES_PER_SECOND = 2000, 100
_LEAST_AGREEMENT, _MOST_MEDIAN_MS, _MOST_MB = 0.99, 100, 1000
_SETTLE_SECONDS = 120


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    cases = {f'{name}, {mode} {rate}': spoiled(data, name, mode, rate, 1)[0] for name, mode, rate in _SPOILED}
    cases['Bicocca'] = rp.read_graph(data / 'graphs/bicocca/B25b_0.000.g2o')
    large = spoiled(data, *_LARGE, 1)[0]
    print('| Graph | Poses | Loops | Last verdict as in batch | Accepted late | Revoked | Peak, MB |')
    print('|---|---|---|---|---|---|---|')
    with private_ros():
        agreements = [_run(name, graph, 0)[0] for name, graph in cases.items()]
        agreement, delays, megabytes = _run('{}, {} {}'.format(*_LARGE), large, _TIMED_EDGES)
    median, high, most = np.percentile(delays, [50, 95, 100])
    print(
        f'\nFirst verdict on the last {len(delays)} candidates of city10000, at {_TIMED_EDGES_PER_SECOND} '
        f'edges a second: median {median:.0f} ms, 95 % within {high:.0f} ms, all within {most:.0f} ms'
    )
    return (
        min(agreement, *agreements) >= _LEAST_AGREEMENT and median <= _MOST_MEDIAN_MS and megabytes < _MOST_MB
    )


def _run(name: str, graph: rp.PoseGraph, timed: int) -> tuple[float, list[float], float]:
    """The agreement with batch, the milliseconds to a verdict among the last `timed` edges, and the MB."""
    messages, batch = edge_messages(graph), rp.optimize_graph(graph).inliers
    # As a robot meets them: each loop after the odometry of its later pose.
    early, late = np.split(np.lexsort((~graph.odometry, graph.edges.max(axis=1))), [len(messages) - timed])
    with LoopClient() as client:
        client.wait_until_active()
        _stream(client, [messages[row] for row in early], _EDGES_PER_SECOND)
        client.settle(_SETTLE_SECONDS)
        sent = _stream(client, [messages[row] for row in late], _TIMED_EDGES_PER_SECOND)
        client.settle(_SETTLE_SECONDS)
        megabytes = peak_megabytes(client.process.pid)
    last = client.last_verdicts()
    first = {stamp_of(each.message): each for each in sorted(client.verdicts, key=lambda each: -each.sent)}
    # An exact repeat is merged, and gets no verdict of its own.
    loops = np.flatnonzero(~graph.odometry)
    rows = np.column_stack([graph.edges, graph.measurements.reshape(-1, 16)])[loops]
    wanted = {edge_stamp(row): batch[row] for row in loops[np.unique(rows, axis=0, return_index=True)[1]]}
    agreement = np.mean([last.get(stamp) == verdict for stamp, verdict in wanted.items()])
    changed = [verdict for stamp, verdict in last.items() if verdict != first[stamp].accepted]
    cells = len(graph.keys), len(wanted), f'{agreement:.2%}', changed.count(True), changed.count(False)
    print(f'| {name}', *cells, f'{megabytes:.0f} |', sep=' | ', flush=True)
    delays = [1000 * (first[stamp].arrived - then) for stamp, then in sent.items() if stamp in first]
    return float(agreement), delays, megabytes


def _stream(client: LoopClient, messages: Sequence[tuple[str, Any]], rate: float) -> dict[int, float]:
    """When each was due, by its stamp, so that a sender that falls behind cannot hide a delay."""
    start, due = time.monotonic(), {}
    for index, (topic, message) in enumerate(messages):
        due[stamp_of(message)] = then = start + index / rate
        while (left := then - time.monotonic()) > 0:
            client.spin(left)
        client.send([(topic, message)])
    return due
