"""Tree search against enumeration, on the published optima, and with each technique taken away."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import robust_perception as rp
from benchmarks.consensus_oracle import MODELS, by_subsets, by_vertices, grid_case, linearised, small_case
from benchmarks.data import data_folder
from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.problems.catalogue import make_problem
from robust_perception.search.tree.a_star import a_star
from robust_perception.search.tree.counting import Counting
from robust_perception.search.tree.forms import form_of
from robust_perception.search.tree.maximum import TREES, maximum_consensus
from robust_perception.search.tree.state import Search

_CASES, _PATIENCE = 100, 5.0
# The file, the model, the bound, the thesis's outliers, nodes and seconds, and the seconds allowed here.
_PUBLISHED = (
    ('KITTI_417_420', 'fundamental', 0.03, 19, 172 + 216, 6.9, 3),
    ('KITTI_417_420', 'linear', 0.03, 19, 172 + 216, 6.9, 3),
    ('city', 'homography', 4.0, 19, 34 + 40, 64, 30),
    ('adam', 'homography', 4.0, 38, 38 + 37, 157, 30),
)
_VARIANTS = {
    'Fixed-parameter': TREES['fixed_parameter'],
    'A*, no branch pruning': partial(a_star, prune=False),
    'A*': a_star,
}


def _searched(
    model: str, rows: np.ndarray, bound: float, tree: Callable[[Search], None], starts: list[np.ndarray]
) -> tuple[int, int, int]:
    """The inliers, the most that are possible, and the nodes."""
    problem = make_problem(model, rows, None, False)
    counting = Counting(Task.plain(problem, (bound, bound), Deadline(_PATIENCE)), form_of(problem), bound)
    with np.errstate(all='ignore'):
        found = maximum_consensus(counting, starts, tree)
        return counting.count(found.model), found.most_inliers, found.nodes


def _against_enumeration() -> bool:
    print(f'{_CASES} small cases each, with no starting model.\n')
    print(
        '| Rows | Tree | Same count as enumeration | Certified | Bound contradicted |\n|---|---|---|---|---|'
    )
    met = True
    for kind in (*MODELS, 'integer grid'):
        model = kind if kind in MODELS else 'linear'
        cases = [small_case(kind, s) if kind in MODELS else (grid_case(s), 1.0) for s in range(_CASES)]
        most = np.array([by_subsets(kind, *case) if kind in MODELS else by_vertices(*case) for case in cases])
        for name, tree in TREES.items():
            counts, bounds, _ = np.transpose([_searched(model, *case, tree, []) for case in cases])
            same, certified, wrong = np.sum([counts == most, counts == bounds, bounds < most], axis=1)
            met &= wrong == 0 and (same == certified == _CASES or kind not in MODELS)
            print(f'| {kind} | {name} | {same} | {certified} | {wrong} |')
    return bool(met)


def _published(tables: list[np.ndarray]) -> bool:
    print('\n| Matches | Model | Outliers | Thesis | Certified | Nodes | Thesis | Seconds | Thesis |')
    print('|---|---|---|---|---|---|---|---|---|')
    met = True
    for (name, model, bound, outliers, nodes, seconds, allowed), rows in zip(_PUBLISHED, tables, strict=True):
        found = [rp.fit(model, rows, 'tree_search', bound) for _ in range(2)][-1]  # The first may compile.
        met &= found.ok and found.certified and np.sum(~found.inliers) == outliers and found.seconds < allowed
        print(
            f'| {name} | {model} | {np.sum(~found.inliers)} of {len(rows)} | {outliers} '
            f'| {"yes" if found.certified else "no"} | {found.details["nodes"]} | {nodes} '
            f'| {found.seconds:.2f} | {seconds} |'
        )
    return bool(met)


def _techniques(tables: list[np.ndarray]) -> None:
    print(f"\nFrom RANSAC's model, for at most {_PATIENCE:.0f} s.\n")
    print('| Matches | Tree | Gap | Nodes | Seconds |\n|---|---|---|---|---|')
    for (name, model, bound, *_), rows in zip(_PUBLISHED[1:], tables[1:], strict=True):
        start = rp.fit(model, rows, 'ransac', bound).model
        for variant, tree in _VARIANTS.items():
            started = time.perf_counter()
            count, most, nodes = _searched(model, rows, bound, tree, [] if start is None else [start])
            print(f'| {name} | {variant} | {most - count} | {nodes} | {time.perf_counter() - started:.2f} |')


def main() -> bool:
    rp.fit('linear', small_case('linear', 1)[0], 'tree_search', 0.05)  # Compiles, outside any deadline.
    met = _against_enumeration()
    if data := data_folder():
        tables = []
        for name, model, *_ in _PUBLISHED:
            rows = np.loadtxt(data / 'matches2d' / 'maxcon' / f'{name}.csv', delimiter=',', skiprows=1)[:, :4]
            tables.append(linearised(rows) if model == 'linear' else rows)
        met &= _published(tables)
        _techniques(tables)
    return met
