"""How time and memory grow with points, matches and poses. Each size is solved in a fresh process."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.processes import peak_megabytes, resident_megabytes
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.simulation.graphs import street_drive
from robust_perception.simulation.matches import simulated_matches
from robust_perception.simulation.town import road_pose, town

PICTURE = Path(__file__).resolve().parents[1] / 'docs' / 'growth.png'
# Less than this is noise, and counts as this much.
_LEAST_SECONDS, _LEAST_MEGABYTES = 0.2, 20.0
_LONGEST_SECONDS = 900
Arrays = dict[str, np.ndarray]


class Job(NamedTuple):
    unit: str
    sizes: tuple[int, ...]
    make: Callable[[np.random.Generator, int], Arrays]
    solve: Callable[[Arrays], rp.Estimate]
    is_right: Callable[[rp.Estimate, Arrays], bool]
    powers: tuple[float, float] = 1.25, 1.1
    """Time and memory may grow as these powers of the size, with room for a logarithm and for caches."""
    last_step: tuple[float, float] = math.inf, math.inf
    """The largest size may take so many times as long as the one before it, and so many megabytes."""


class Cost(NamedTuple):
    size: int
    seconds: float
    megabytes: float
    outcome: str


def _scans(random: np.random.Generator, count: int) -> Arrays:
    """Two sweeps 5 m apart, each repeated with fresh noise until it has this many points."""
    scene, poses = town(random), (road_pose(5), road_pose(0))
    source, target = (
        np.resize(scene.scan(pose, random, beams=64, columns=1800).astype(np.float32), (count, 3))
        + 0.01 * random.standard_normal((count, 3), np.float32)
        for pose in poses
    )
    return {'source': source, 'target': target, 'truth': inverse(poses[1]) @ poses[0]}


def _matches(model: str) -> Job:
    def is_right(estimate: rp.Estimate, given: Arrays) -> bool:
        return np.mean(estimate.inliers == given['true']) > 0.98

    return Job(
        'matches',
        (1000, 10_000, 100_000, 1_000_000),
        lambda random, count: simulated_matches(model, random, count, 0.7)._asdict(),
        lambda given: rp.fit(model, given['rows']),
        is_right,
    )


def _drive(random: np.random.Generator, count: int) -> Arrays:
    graph, _, false = street_drive(random, count)
    names = 'edges', 'measurements', 'information', 'odometry'
    return {name: getattr(graph, name) for name in names} | {'false': false}


def _optimize(given: Arrays) -> rp.Estimate:
    arrays = {name: each for name, each in given.items() if name != 'false'}
    return rp.optimize_graph(rp.PoseGraph(keys=range(given['edges'].max() + 1), **arrays))


JOBS = {
    'register_scans': Job(
        'points in each cloud',
        (100_000, 1_000_000, 10_000_000, 30_000_000),
        _scans,
        lambda given: rp.register_scans(given['source'], given['target'], 0.3),
        lambda estimate, given: bool(np.less(pose_error(estimate.model, given['truth']), (0.1, 0.5)).all()),
    ),
    'fit rigid': _matches('rigid'),
    'fit homography': _matches('homography'),
    'optimize_graph': Job(
        'poses',
        (1000, 10_000, 100_000, 1_000_000),
        _drive,
        _optimize,
        lambda estimate, given: np.mean((estimate.inliers != given['false'])[~given['odometry']]) > 0.98,
        (1.5, 1.2),  # The best Cholesky factorisation of a grid of streets takes n^1.5, and fills n log n.
        (15.0, 8000.0),
    ),
}


def main(jobs: dict[str, Job] = JOBS, picture: Path = PICTURE) -> bool:
    print('| Job | Size | CPU seconds | Power | Peak, MB | Power | Answer |\n|---|---|---|---|---|---|---|')
    costs, met = {}, True
    for name, job in jobs.items():
        costs[name] = []
        for size in job.sizes:
            cost = _measure(name, size)
            powers = powers_between(costs[name][-1], cost) if costs[name] else ()
            costs[name].append(cost)
            met &= cost.outcome == 'right' and all(map(float.__le__, powers, job.powers))
            of_time, of_memory = [f'{each:.2f}' for each in powers] or ['', '']
            cells = f'{cost.seconds:.2f}', of_time, f'{cost.megabytes:.0f}', of_memory, cost.outcome
            print(f'| `{name}` | {cost.size:,} | {" | ".join(cells)} |', flush=True)
        met &= _last_step_holds(job, costs[name])
    _draw(costs, picture)
    return met


def _last_step_holds(job: Job, costs: list[Cost]) -> bool:
    slower, megabytes = costs[-1].seconds / max(costs[-2].seconds, _LEAST_SECONDS), costs[-1].megabytes
    return slower <= job.last_step[0] and megabytes <= job.last_step[1]


def powers_between(small: Cost, large: Cost) -> tuple[float, float]:
    """Those of the size that time and memory grow with."""
    slower = max(large.seconds, _LEAST_SECONDS) / max(small.seconds, _LEAST_SECONDS)
    fuller = max(large.megabytes, _LEAST_MEGABYTES) / max(small.megabytes, _LEAST_MEGABYTES)
    return math.log(slower, large.size / small.size), math.log(fuller, large.size / small.size)


def _measure(name: str, size: int) -> Cost:
    job = JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        for file, count in (('first', job.sizes[0]), ('measured', size)):
            np.savez(Path(folder, file), **job.make(np.random.default_rng(0), count))
        command = [sys.executable, '-m', 'benchmarks.growth', name, folder]
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, timeout=_LONGEST_SECONDS, check=True)
        except subprocess.SubprocessError as error:
            return Cost(size, math.nan, math.nan, type(error).__name__)
    return Cost(size, *json.loads(done.stdout))


def _solve_here(job: Job, folder: str) -> tuple[float, float, str]:
    """A first solve loads the kernels. The memory is what the input and the second solve add to that."""
    job.solve(dict(np.load(Path(folder, 'first.npz'))))
    Path('/proc/self/clear_refs').write_text('5')  # Resets the peak.
    before = resident_megabytes(os.getpid())
    given = dict(np.load(Path(folder, 'measured.npz')))
    began = time.process_time()
    estimate = job.solve(given)
    seconds, megabytes = time.process_time() - began, peak_megabytes(os.getpid()) - before
    if not estimate.ok:
        return seconds, megabytes, estimate.status
    return seconds, megabytes, 'right' if job.is_right(estimate, given) else 'wrong'


def _draw(costs: dict[str, list[Cost]], picture: Path) -> None:
    from matplotlib.figure import Figure

    units = list(dict.fromkeys(JOBS[name].unit for name in costs))
    figure = Figure((9, 4.8), layout='constrained')
    grid: Any = figure.subplots(2, len(units), sharex='col', sharey='row', squeeze=False)
    for name, measured in costs.items():
        sizes, seconds, megabytes, _ = zip(*measured, strict=True)
        column = grid[:, units.index(JOBS[name].unit)]
        for axes, values in zip(column, (seconds, np.maximum(megabytes, 1)), strict=True):
            axes.loglog(sizes, values, 'o-', label=name)
            ends = np.array([sizes[-1] / 100, sizes[-1]])
            axes.loglog(ends, values[-1] * ends / sizes[-1], ':', color='grey')
            axes.grid(True, alpha=0.3)
        column[0].legend(loc='upper left')
        column[1].set_xlabel(JOBS[name].unit)
    grid[0, 0].set_ylabel('CPU seconds')
    grid[1, 0].set_ylabel('peak memory added, MB')
    figure.suptitle('Dotted lines grow in proportion to the size', fontsize='medium')
    figure.savefig(picture, dpi=80)


if __name__ == '__main__':
    print(json.dumps(_solve_here(JOBS[sys.argv[1]], sys.argv[2])))
