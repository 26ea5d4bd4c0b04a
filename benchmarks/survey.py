"""`robust-perception survey` on shuffled and turned scans, each run a new process with nothing to resume."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.survey_sites import Shot, offices, published, ring_road, terrace, worst_error, write_shuffled

_FOREIGN = (
    'kitti00/000094.bin',
    'nclt/s300.pcd',
    'livox/source.pcd',
    'room/room_scan1.pcd',
    'velodyne32/source.ply',
)
_SEEDS = range(len(_FOREIGN))
_MOST_METRES, _MOST_DEGREES, _MOST_SECONDS = 0.15, 1.0, 15.0
# A pair this far from the truth is wrong. NCLT's truth is itself off by up to 0.7 m and 3.8 degrees.
_WRONG_METRES, _WRONG_DEGREES = 2.0, 8.0
_COMMAND = 'import sys; from robust_perception.cli.main import main; sys.exit(main())'


class Run(NamedTuple):
    placed: int
    placeable: int
    wrong: bool
    """Whether an accepted pair is."""
    metres: float
    degrees: float
    seconds: float


def _run(shots: list[Shot], seed: int) -> Run:
    with TemporaryDirectory() as folder:
        truth = write_shuffled(shots, Path(folder), np.random.default_rng(seed))
        started = time.perf_counter()
        command = [sys.executable, '-c', _COMMAND, 'survey', folder, '-o', f'{folder}/out', '--json']
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - started
    if not finished.stdout:
        raise RuntimeError(finished.stderr)
    result = json.loads(finished.stdout)
    poses = {each['scan']: np.array(each['pose']) for each in result['placed']}
    assert poses.keys() | {each['scan'] for each in result['unplaced']} == truth.keys()
    errors = [
        worst_error({pair[end]: poses[pair[end]] for end in ('first', 'second')}, truth)
        for pair in result['pairs']
        if pair['accepted']
    ]
    wrong = any(metres > _WRONG_METRES or degrees > _WRONG_DEGREES for metres, degrees in errors)
    placeable = sum(pose is not None for pose in truth.values())
    return Run(len(poses), placeable, wrong, *worst_error(poses, truth), seconds)


def _site(name: str, shots: Callable[[int], list[Shot]], exact_truth: bool = True) -> list[Run]:
    runs = [_run(shots(seed), seed) for seed in _SEEDS]
    placed, placeable, wrong, metres, degrees, seconds = np.transpose(runs)
    error = f'{metres.max():.3f} m, {degrees.max():.2f}°' if exact_truth else 'unknown'
    print(
        f'| {name} | {placed.sum():.0f} of {placeable.sum():.0f} | {wrong.sum():.0f} of {len(runs)} '
        f'| {error} | {np.median(seconds):.1f} | {seconds.max():.1f} |',
        flush=True,
    )
    return runs


def _real_sites(scans: Path) -> bool:
    facade, nclt = published(scans / 'eth_facade'), published(scans / 'nclt')
    runs = _site('ETH Facade', lambda _: facade)
    runs += _site(
        'ETH Facade and a foreign scan',
        lambda seed: [*facade, Shot(rp.read_cloud(scans / _FOREIGN[seed]), None)],
    )
    keyframes = _site('NCLT keyframes', lambda _: nclt[:30:15] + nclt[30:], exact_truth=False)
    return not any(run.wrong for run in keyframes) and all(
        run.placed == run.placeable
        and run.metres < _MOST_METRES
        and run.degrees < _MOST_DEGREES
        and run.seconds < _MOST_SECONDS
        for run in runs
    )


def main() -> bool:
    random = np.random.default_rng
    _run(ring_road(random(0), 3, 8.0), 0)  # Compiles.
    data = data_folder()
    print('| Site | Scans placed | Surveys with a wrong pair | Worst error | Median, s | Slowest, s |')
    print('|---|---|---|---|---|---|')
    met = data is None or _real_sites(data / 'scans')
    runs = _site('Town, 15 m apart', lambda seed: ring_road(random(seed), 15, 14.7))
    runs += _site('Terrace', lambda seed: terrace(random(seed), 8, 25))
    # These have no target: they show the limit.
    _site('Identical offices, furnished', lambda seed: offices(random(seed), 5, 2))
    _site('Identical offices, empty', lambda seed: offices(random(seed), 5, 0))
    return met and not any(run.wrong for run in runs)
