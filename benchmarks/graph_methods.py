"""The named methods on the papers' real graphs, with loops replaced by false ones, and ADAPT's bound.

An answer is judged as in `hunt.graphs`: it is loose if it is off, but within what its covariance says.
No answer may be wrong, and `auto` must give one for every graph.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.hunt.graphs import Trial, judged
from benchmarks.real_graphs import aligned_error, least_squares, spoiled
from robust_perception.graph.network import Network

# Intel is the papers' version. Each graph has its shares of false loops, and its seeds.
_GRAPHS = {
    'MIT': ((0.1, 0.2, 0.5), (1, 2, 3)),
    'input_INTEL_g2o': ((0.1, 0.5, 0.8), (1, 2, 3)),
    'parking-garage': ((0.1, 0.5), (1, 2)),
}
_UNTUNED = 'auto', 'gnc_mint', 'adapt_mint'
_BOUNDED = 'gnc_tls', 'gnc_gm', 'adapt_mc', 'adapt_mts', 'greedy'
_WITH_SUBOPTIMALITY = 'adapt_mint', 'adapt_mc', 'adapt_mts'


class _Outcome(NamedTuple):
    verdict: str
    note: str
    error: float
    seconds: float
    suboptimality: float


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    wrong: list[str] = []
    answers = True
    for name, (rates, seeds) in _GRAPHS.items():
        cases = [[_case(data, name, rate, seed) for seed in seeds] for rate in rates]
        print(
            f'\n| {name} |', *(f'{rate:.0%} false |' for rate in rates), 'Slowest, s | χ, median / largest |'
        )
        print('|---' * (len(rates) + 3) + '|')
        for method in (*_UNTUNED, *_BOUNDED):
            by_rate = [[_outcome(case, method) for case in each] for each in cases]
            every = [outcome for each in by_rate for outcome in each]
            wrong += [f'`{method}` on {each.note}' for each in every if each.verdict == 'wrong']
            answers &= method != 'auto' or all(each.verdict != 'refused' for each in every)
            bounds = [each.suboptimality for each in every if not np.isnan(each.suboptimality)]
            chi = f'{np.median(bounds):.2g} / {max(bounds):.2g} |' if bounds else '|'
            ends = f'{max(each.seconds for each in every):.1f}', chi
            print(f'| `{method}`', *map(_cell, by_rate), *ends, sep=' | ', flush=True)
    print(f'\nWrong, and called ok: {len(wrong)}', *wrong, sep='\n- ')
    return answers and not wrong


def _case(data: Path, name: str, rate: float, seed: int) -> Trial:
    graph, false = spoiled(data, name, 'replace', rate, seed)
    return Trial(graph, false, [least_squares(graph, ~false)], name, f'{name}, {rate:.0%} false, seed {seed}')


def _outcome(case: Trial, method: str) -> _Outcome:
    """The papers' bound is the 99th percentile of an edge's error, in its stated standard deviations."""
    graph = case.graph
    bound = np.sqrt(chdtri(len(Network(graph).edges.axes), 0.01)) if method in _BOUNDED else 0.0
    found = rp.optimize_graph(graph, method, noise_bound=bound)
    chi = _suboptimality(graph, found) if found.ok and method in _WITH_SUBOPTIMALITY else np.nan
    error = aligned_error(found.model[:, :3, 3], case.references[0][:, :3, 3]) if found.ok else np.nan
    return _Outcome(*judged(case, found), error, found.seconds, chi)


def _suboptimality(graph: rp.PoseGraph, found: rp.Estimate) -> float:
    """Tzoumas et al., Theorem 6. Only an estimate, as least squares may stop at a local minimum."""
    network = Network(graph)

    def cost(rows: np.ndarray, start: np.ndarray | None = None) -> float:
        errors = network.edges.errors(least_squares(graph, rows, start)[network.pose_order])
        return float(np.square(errors[rows[network.edge_order]]).sum())

    left, whole = cost(found.inliers, found.model), cost(np.ones_like(found.inliers))
    return left / (whole - left) if left < whole and not found.inliers.all() else np.nan


def _cell(outcomes: list[_Outcome]) -> str:
    parts = []
    for verdict in 'right', 'loose', 'refused', 'wrong':
        if errors := [each.error for each in outcomes if each.verdict == verdict]:
            worst = f' ({max(errors):.1f} m)' * (verdict in ('loose', 'wrong'))
            parts.append(f'{len(errors)} {verdict}{worst}')
    return ', '.join(parts)
