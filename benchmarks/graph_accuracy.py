"""`optimize_graph` with no setting, on spoiled graphs, on real false loops and on clean graphs."""

from pathlib import Path

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.real_graphs import aligned_error, bicocca_survey, error_of, least_squares, spoiled

_SPOILED = ('CSAIL', 'intel', 'kitti_00', 'manhattan', 'parking-garage', 'sphere2500')
# The mode, the share of false loops, and the largest error in metres.
_CASES = (('replace', 0.5, 0.5), ('add', 0.9, 0.5), ('alias', 0.5, 0.5), ('replace', 0.9, 1.5))
_SEEDS, _LEAST_SOLVED = (1, 2, 3, 4, 5), 22
_MOST_BICOCCA_ERROR = 1.2
_CLEAN = (
    *_SPOILED,
    *('input_INTEL_g2o', 'intel_943', 'MIT', 'manhattanOlson3500', 'city10000', 'ring', 'smallGrid3D'),
)
_LEAST_KEPT = 0.98


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    return all([_spoiled_graphs(data), _bicocca(data), _clean_graphs(data), _tunnels(data)])


def _spoiled_graphs(data: Path) -> bool:
    print('| Graph |', *(f'{mode} {rate} |' for mode, rate, _ in _CASES), 'Slowest, s |')
    print('|---' * (len(_CASES) + 2) + '|')
    solved = np.zeros(len(_SEEDS), int)
    for name in _SPOILED:
        cells, slowest = [], 0.0
        for mode, rate, limit in _CASES:
            errors, seconds = np.transpose([_trial(data, name, mode, rate, seed) for seed in _SEEDS])
            solved += errors <= limit
            missed = int(np.count_nonzero(errors > limit))
            cells.append(
                f'{np.median(errors):.2f} / {errors.max():.2f}' + f' ({missed} missed)' * (missed > 0)
            )
            slowest = max(slowest, seconds.max())
        print(f'| {name}', *cells, f'{slowest:.1f} |', sep=' | ', flush=True)
    print(f'\nSolved of {len(_SPOILED) * len(_CASES)}, by seed: {", ".join(map(str, solved))}\n')
    return bool(solved.min() >= _LEAST_SOLVED)


def _trial(data: Path, name: str, mode: str, rate: float, seed: int) -> tuple[float, float]:
    graph, false = spoiled(data, name, mode, rate, seed)
    estimate = rp.optimize_graph(graph)
    return error_of(estimate.model, graph, false), estimate.seconds


def _bicocca(data: Path) -> bool:
    print('| Bicocca | Loops | Accepted | Error, m | Odometry alone, m | Least squares, m | Seconds |')
    print('|---' * 7 + '|')
    places, survey = bicocca_survey(data)
    errors = []
    for name in ('B25b_0.000', 'B25b_0.150', 'B25b_0.500'):
        graph = rp.read_graph(data / f'graphs/bicocca/{name}.g2o')
        estimate = rp.optimize_graph(graph)
        plain = least_squares(graph, graph.odometry), least_squares(graph, np.ones_like(graph.odometry))
        own, *others = (
            np.inf if poses is None else aligned_error(poses[places, :3, 3], survey)
            for poses in (estimate.model, *plain)
        )
        errors.append(own)
        cells = (f'{value:.2f}' for value in (own, *others))
        counts = estimate.details['loops'], estimate.details['accepted']
        print(f'| {name}', *counts, *cells, f'{estimate.seconds:.1f} |', sep=' | ', flush=True)
    return max(errors) <= _MOST_BICOCCA_ERROR


def _clean_graphs(data: Path) -> bool:
    print('\n| Clean graph | Loops | Accepted | Seconds |\n|---|---|---|---|')
    met = True
    for name in _CLEAN:
        estimate = rp.optimize_graph(rp.read_graph(data / f'graphs/{name}.g2o'))
        loops, accepted = estimate.details['loops'], estimate.details['accepted']
        met &= estimate.ok and accepted >= _LEAST_KEPT * loops
        print(f'| {name} | {loops} | {accepted} | {estimate.seconds:.1f} |', flush=True)
    return met


def _tunnels(data: Path) -> bool:
    estimate = rp.optimize_graph(rp.read_graph(data / 'graphs/tunnels'))
    parts = estimate.details['parts']
    print(f'\nTunnels, 8 robots: {estimate.reason}, {parts} part(s), {estimate.seconds:.1f} s')
    return estimate.ok and parts == 1
