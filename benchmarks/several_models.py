"""`fit_many` with no setting on AdelaideRMF, against PoseLib in sequence at its best threshold."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import robust_perception as rp
from benchmarks.data import data_folder

# The folder, the largest share of wrong labels, and PoseLib's best threshold of 1, 2 and 4 px.
KINDS = {'homography': ('adelaide_h', 0.10, 2.0), 'fundamental': ('adelaide_f', 0.14, 1.0)}
_PEER_FEWEST, _SEEDS = 20, 5


class Scene(NamedTuple):
    name: str
    rows: np.ndarray
    labels: np.ndarray
    """0 for a false match, and else its structure's number."""
    set_aside: bool
    """Every third scene played no part in choosing the constants."""


def scenes(data: Path, model: str) -> Iterator[Scene]:
    for place, path in enumerate(sorted((data / 'matches2d' / KINDS[model][0]).glob('*.csv'))):
        table = np.loadtxt(path, delimiter=',', skiprows=1)
        yield Scene(path.stem, table[:, :4], table[:, 4].astype(int), place % 3 == 2)


def mislabelled(groups: list[np.ndarray], truth: np.ndarray) -> float:
    """The share of all rows with a wrong label, under the best pairing of groups with structures."""
    shared = np.array([[np.sum(group & (truth == k)) for k in range(1, truth.max() + 1)] for group in groups])
    right = shared[linear_sum_assignment(shared, maximize=True)].sum() if groups else 0
    return 1 - (right + np.sum((truth == 0) & ~np.any(groups, axis=0))) / len(truth)


def _ours(model: str, rows: np.ndarray, seed: int = 0) -> list[np.ndarray]:
    return [each.inliers for each in rp.fit_many(model, rows, seed=seed)]


def _poselib(model: str, rows: np.ndarray) -> list[np.ndarray]:
    import poselib

    options, groups = dict.fromkeys(('max_reproj_error', 'max_epipolar_error'), KINDS[model][2]), []
    while (left := np.flatnonzero(~np.any([np.zeros(len(rows)), *groups], axis=0))).size >= _PEER_FEWEST:
        found = getattr(poselib, f'estimate_{model}')(rows[left, :2], rows[left, 2:], options)[1]['inliers']
        if sum(found) < _PEER_FEWEST:
            break
        groups.append(np.isin(np.arange(len(rows)), left[found]))
    return groups


def _run(solver: Callable[[np.ndarray], list[np.ndarray]], scene: Scene) -> tuple[float, bool, float]:
    started = time.perf_counter()
    groups = solver(scene.rows)
    seconds = time.perf_counter() - started
    return mislabelled(groups, scene.labels), len(groups) == scene.labels.max(), seconds


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    met = True
    print('| Model | Solver | Mislabelled | Of the scenes set aside | Right number | Median seconds |')
    print('|---' * 6 + '|')
    for model, (_, most, _) in KINDS.items():
        every = list(scenes(data, model))
        aside = [scene.set_aside for scene in every]
        for name, solver in (('fit_many', _ours), ('PoseLib', _poselib)):
            errors, counted, seconds = np.transpose([_run(partial(solver, model), scene) for scene in every])
            met &= name == 'PoseLib' or errors.mean() <= most
            print(
                f'| `{model}` | {name} | {errors.mean():.1%} | {errors[aside].mean():.1%} '
                f'| {counted.sum():.0f} of {len(every)} | {np.median(seconds):.2f} |'
            )
    for model in KINDS:
        by_seed = [
            np.mean([_run(partial(_ours, model, seed=seed), scene)[0] for scene in scenes(data, model)])
            for seed in range(1, _SEEDS)
        ]
        print(f'\n`{model}` with the seeds 1 to {_SEEDS - 1}:', *(f'{each:.1%}' for each in by_seed))
    return bool(met)
