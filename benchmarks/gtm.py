"""`gtm` on the set-ups of Huang et al., Global Truncated Loss Minimization, and on real matches."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.gtm_grids import agrees_with_grids
from benchmarks.gtm_setups import Scene, panorama_scene, planar_scene
from benchmarks.real_matches import match_sets
from robust_perception.geometry.poses import pose_error

_TOO_LARGE = 5
# The paper's times in C++: Table 2 (1,000 real matches, at its tightest bound), Table 3 and Table 4.
_PLANAR_SECONDS, _RIGID_SECONDS, _PANORAMA_SECONDS = 0.45, 1.89, 1.38
_LEAST_SHARE, _LEAST_SETS = 0.8, 6


class Setup(NamedTuple):
    name: str
    model: str
    scene: Callable[[np.random.Generator], Scene]
    trials: int = 20
    seconds: float | None = None
    deadline: float = 0.0


def regression_scene(random: np.random.Generator, unknowns: int) -> Scene:
    """Section 4.4: 500 rows, of which 90 % are wrong."""
    truth, design = random.normal(0, 3**0.5, unknowns), random.normal(size=(500, unknowns))
    inliers = random.permutation(500) < 50
    values = np.where(inliers, random.normal(design @ truth, 0.01), random.normal(0, 2**0.5, 500))
    return Scene(np.column_stack([design, values]), inliers, truth, {'noise_bound': 0.02})


def degrees_between(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.degrees(Rotation.from_matrix(first[:3, :3].T @ second[:3, :3]).magnitude()))


def is_right(model: str, estimate: rp.Estimate, truth: Any) -> bool:
    if model == 'linear':
        return bool(np.linalg.norm(estimate.model - truth) < 0.05)
    if model == 'panorama':
        focal_error = abs(estimate.details['focal_length'] / truth[1] - 1)
        return degrees_between(estimate.model, truth[0]) < 2 and focal_error < 0.05
    # The paper's test of success.
    travel = np.degrees(np.arccos(np.clip(estimate.model[:3, 3] @ truth[:3, 3], -1, 1)))
    return max(travel, degrees_between(estimate.model, truth)) < 10


SETUPS = (
    Setup('regression, 2 unknowns', 'linear', partial(regression_scene, unknowns=2)),
    Setup('regression, 3 unknowns', 'linear', partial(regression_scene, unknowns=3)),
    Setup('regression, 4 unknowns', 'linear', partial(regression_scene, unknowns=4), 10),
    Setup(
        'regression, 5 unknowns, 10 s deadline', 'linear', partial(regression_scene, unknowns=5), 5, None, 10
    ),
    Setup('planar motion', 'planar_motion', partial(planar_scene, outlier_share=0.95), 40, _PLANAR_SECONDS),
    Setup('panorama', 'panorama', partial(panorama_scene, outlier_share=0.9), 20, _PANORAMA_SECONDS),
)


def simulated() -> bool:
    print('| Set-up | Bound | Right | Wrong | Proved | Seconds | The paper | `auto` right | Its seconds |')
    print('|---' * 9 + '|')
    met = True
    for setup in SETUPS:
        scenes = [setup.scene(np.random.default_rng([7, trial])) for trial in range(setup.trials)]
        for factor in (1, _TOO_LARGE):
            (right, wrong, proved, seconds), (rival, _, _, its) = (
                _tally(setup, scenes, method, factor) for method in ('gtm', 'auto')
            )
            print(
                f'| {setup.name} | {factor}x | {right} of {setup.trials} | {wrong} | {proved} '
                f'| {seconds:.2f} | {setup.seconds or ""} | {rival} | {its:.2f} |',
                flush=True,
            )
            met &= right >= _LEAST_SHARE * setup.trials and not wrong and seconds <= (setup.seconds or np.inf)
    return met


def _tally(setup: Setup, scenes: list[Scene], method: str, factor: int) -> tuple[int, int, int, float]:
    right, estimates = 0, []
    for rows, _, truth, keywords in scenes:
        keywords = keywords | {'noise_bound': factor * keywords['noise_bound'], 'deadline': setup.deadline}
        estimates.append(estimate := rp.fit(setup.model, rows, method, progress=False, **keywords))
        right += estimate.ok and is_right(setup.model, estimate, truth)
    ok, proved = sum(each.ok for each in estimates), sum(each.certified for each in estimates)
    return right, ok - right, proved, float(np.median([each.seconds for each in estimates]))


def real_panoramas(data: Path) -> bool:
    print(
        "\n| Pair | Inliers | Proved | From AutoStitch's: degrees | Focal length | Seconds |\n"
        + '|---' * 6
        + '|'
    )
    met = True
    for entry in csv.DictReader((data / 'matches2d/index.csv').read_text().splitlines()):
        if not entry['file'].startswith('panorama/'):
            continue
        rows = np.loadtxt(data / 'matches2d' / entry['file'], delimiter=',', skiprows=1)[:, :4]
        camera, rotation = (np.array(entry[name].split(), float).reshape(3, 3) for name in ('K1', 'R'))
        found = rp.fit('panorama', rows, 'gtm', 2.0, principal_point=camera[:2, 2], progress=False)
        degrees = degrees_between(found.model, rotation) if found.ok else np.nan
        focal_error = found.details.get('focal_length', np.nan) / camera[0, 0] - 1
        print(
            f'| {Path(entry["file"]).stem} | {found.inliers.sum()} of {len(rows)} | {found.certified} '
            f'| {degrees:.2f} | {focal_error:+.1%} | {found.seconds:.2f} |'
        )
        met &= degrees < 2 and found.seconds <= _PANORAMA_SECONDS
    return met


def real_point_matches(data: Path) -> bool:
    print('\n| Set | Bound, m | Status | Error, degrees | Error, m | Seconds |\n' + '|---' * 6 + '|')
    solved = {'given': 0, 'estimated': 0}
    for each in match_sets(data):
        for kind, bound in (('given', 0.6 if each.name.startswith('kitti') else 0.1), ('estimated', None)):
            found = rp.fit('rigid', each.rows, 'gtm', bound, progress=False)
            metres, degrees = pose_error(found.model, each.pose) if found.ok else (np.nan, np.nan)
            solved[kind] += each.solved_by(found.model) and found.seconds <= _RIGID_SECONDS
            print(
                f'| {each.name} | {found.noise_bound:.2f}, {kind} | `{found.status}` | {degrees:.2f} '
                f'| {metres:.2f} | {found.seconds:.2f} |'
            )
    print(f'\nSolved within {_RIGID_SECONDS} s, by the kind of bound: {solved}.')
    return min(solved.values()) >= _LEAST_SETS


def main() -> bool:
    met = agrees_with_grids() & simulated()
    if (data := data_folder()) is not None:
        met &= real_panoramas(data) & real_point_matches(data)
    return bool(met)
