"""The demo's third part: a drive with false loop closures, streamed to the `loop_closure` node."""

import sys
from itertools import accumulate

import numpy as np

from robust_perception.demo.clients.loop import LoopClient, edge_messages, edge_stamp
from robust_perception.estimate import Estimate
from robust_perception.report.graph_plot import plot_graph
from robust_perception.simulation.graphs import street_drive

_POSES, _FALSE_SHARE = 1000, 0.5
_SECONDS_BETWEEN_EDGES = 0.003


def show(random: np.random.Generator, plot: str) -> int:
    graph, truth, false = street_drive(random, _POSES, _FALSE_SHARE)
    print(f'starting the loop node, to send it {_POSES} poses; half of the loops are false', file=sys.stderr)
    with LoopClient() as client:
        client.wait_until_active()
        for message in edge_messages(graph):
            client.send([message])
            client.spin(_SECONDS_BETWEEN_EDGES)
        status = client.settle()
        verdicts, (_, corrected) = client.last_verdicts(), client.path()
    if status['status'] != 'ok':
        print(status['message'])
        return 1

    accepted = graph.odometry | [verdicts.get(edge_stamp(index), False) for index in range(len(false))]
    print('loops  accepted  rejected')
    for name, kind in (('true', ~false & ~graph.odometry), ('false', false)):
        print(f'{name:5}  {np.count_nonzero(kind & accepted):8}  {np.count_nonzero(kind & ~accepted):8}')
    reckoned = np.array(list(accumulate(graph.measurements[graph.odometry], np.matmul, initial=np.eye(4))))
    before = np.linalg.norm((reckoned - truth)[:, :3, 3], axis=1).mean()
    after = np.linalg.norm((corrected - truth)[:, :3, 3], axis=1).mean()
    print(f'{status["revised_verdicts"]} verdicts were revised as evidence arrived')
    print(f'mean error {after:.2f} m, and {before:.2f} m by odometry alone')
    reason = f'mean error {after:.2f} m, as streamed through the node'
    plot_graph(plot, graph, Estimate(status='ok', reason=reason, inliers=accepted, model=corrected))
    print(f'picture: {plot}')
    return 1 if (accepted & false).any() else 0
