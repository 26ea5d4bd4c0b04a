"""The share of false loops that the MinT methods survive on CSAIL, and their time on sphere2500."""

from pathlib import Path

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.real_graphs import error_of, spoiled

_METHODS = ('gnc_mint', 'adapt_mint')
_RATES, _SEEDS = (0.5, 0.6, 0.7, 0.8, 0.9), range(1, 11)
_MOST_MEDIAN_ERROR, _MOST_SPHERE_SECONDS = 0.5, 60


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    return all([_csail(data), _sphere(data)])


def _csail(data: Path) -> bool:
    print('| False loops | Method | Median error, m | Within 0.5 m | Refused | Worst `ok`, m |')
    print('|---' * 6 + '|')
    met = True
    for rate in _RATES:
        inputs = [spoiled(data, 'CSAIL', 'replace', rate, seed) for seed in _SEEDS]
        for method in _METHODS:
            errors = np.array([error_of(rp.optimize_graph(g, method).model, g, false) for g, false in inputs])
            met &= bool(np.median(errors) <= _MOST_MEDIAN_ERROR)
            within = np.sum(errors <= _MOST_MEDIAN_ERROR)
            print(
                f'| {rate:.0%} | `{method}` | {np.median(errors):.2f} | {within} '
                f'| {np.isinf(errors).sum()} | {errors[np.isfinite(errors)].max(initial=0):.2f} |',
                flush=True,
            )
    return met


def _sphere(data: Path) -> bool:
    print('\n| sphere2500, false loops | Method | Seconds | Error, m |\n' + '|---' * 4 + '|')
    met = True
    for rate in (0.5, 0.8):
        graph, false = spoiled(data, 'sphere2500', 'replace', rate, 1)
        for method in _METHODS:
            estimate = rp.optimize_graph(graph, method)
            met &= estimate.ok and estimate.seconds <= _MOST_SPHERE_SECONDS
            error = error_of(estimate.model, graph, false)
            print(f'| {rate:.0%} | `{method}` | {estimate.seconds:.0f} | {error:.2f} |', flush=True)
    return met
