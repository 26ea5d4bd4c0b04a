"""What a matcher's scores gain where 95 % of the matches are wrong, and what misleading ones cost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.camera_poses import views
from benchmarks.data import data_folder
from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.simulation.matches import PINHOLE, simulated_matches

_MODELS = 'planar_motion', 'panorama', 'rigid', 'homography', 'essential', 'fundamental', 'absolute_pose'
_ROWS, _FALSE_SHARE, _SEEDS = 2000, 0.95, 10
_LEAST_GAIN = 5.0


class Case(NamedTuple):
    model: str
    rows: np.ndarray
    true: np.ndarray
    camera: np.ndarray = PINHOLE.matrix


def informative_scores(true: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A true match outscores a false one 92 times in 100."""
    return random.normal(2.0 * true)


def _simulated(model: str) -> Iterator[Case]:
    for seed in range(100, 100 + _SEEDS):
        rows, _, true = simulated_matches(model, np.random.default_rng(seed), _ROWS, _FALSE_SHARE)
        yield Case(model, rows, true)


def _real() -> Iterator[Case]:
    for view in views(data) if (data := data_folder()) else ():
        share = np.mean(AbsolutePose(view.rows, view.camera).residuals(view.pose) <= 4)
        rows = view.spoiled(0, round(share / (1 - _FALSE_SHARE)) - 1).rows
        yield Case(
            'absolute_pose', rows, AbsolutePose(rows, view.camera).residuals(view.pose) <= 4, view.camera
        )


def _runs(case: Case, random: np.random.Generator) -> list[tuple[float, bool, bool]]:
    """Milliseconds, solved and wrong: with no scores, and with informative, reversed and useless ones."""
    scores, runs = informative_scores(case.true, random), []
    for given in (None, scores, -scores, random.permutation(scores)):
        found = rp.fit(case.model, case.rows, intrinsics=case.camera, scores=given)
        right = bool(found.inliers[case.true].mean() > 0.7)
        runs.append((1000 * found.seconds, found.ok and right, found.ok and not right))
    return runs


def main() -> bool:
    met, random = True, np.random.default_rng(0)
    print(
        '| Model | No scores | Informative | Reversed | Useless | Times as fast | Wrong |\n'
        + '|---' * 7
        + '|'
    )
    for name, cases in [*((each, _simulated(each)) for each in _MODELS), ('absolute_pose, real', _real())]:
        if not len(runs := np.array([_runs(case, random) for case in cases])):
            continue
        times, solved, wrong = np.median(runs[..., 0], axis=0), runs[..., 1].sum(axis=0), runs[..., 2].sum()
        cells = ' | '.join(
            f'{ms:.0f} ms, {count:.0f} of {len(runs)}' for ms, count in zip(times, solved, strict=True)
        )
        print(f'| {name} | {cells} | {times[0] / times[1]:.1f} | {wrong:.0f} |', flush=True)
        met &= solved[1:].min() >= solved[0] and not wrong
        met &= times[0] >= _LEAST_GAIN * times[1]
    return bool(met)
