"""The time of the MinT methods on the whole of sphere2500."""

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.real_graphs import error_of, spoiled

_METHODS = ('gnc_mint', 'adapt_mint')
_MOST_SECONDS = 60


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    print('| sphere2500, false loops | Method | Seconds | Error, m |\n' + '|---' * 4 + '|')
    met = True
    for rate in (0.5, 0.8):
        graph, false = spoiled(data, 'sphere2500', 'replace', rate, 1)
        for method in _METHODS:
            estimate = rp.optimize_graph(graph, method)
            met &= estimate.ok and estimate.seconds <= _MOST_SECONDS
            error = error_of(estimate.model, graph, false)
            print(f'| {rate:.0%} | `{method}` | {estimate.seconds:.0f} | {error:.2f} |', flush=True)
    return met
