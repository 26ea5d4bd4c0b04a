"""All of `replay` on a real drive, beside KISS-SLAM's loop over the same scans."""

import os
import tempfile
import time
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.data import data_folder
from benchmarks.drives import stamps_of
from benchmarks.hunt.scans import read_drive
from benchmarks.processes import replay, tum_poses
from benchmarks.real_graphs import aligned_error
from robust_perception.simulation.drives import write_drive

# The only drive that the peer follows to its end.
_DRIVE, _TURNS, _LEAST_SPEED_UP = 'kitti00', 3, 3.0


def _ours(folder: Path) -> tuple[float, np.ndarray]:
    """From the start of the process to its end: reading the bag, the map and every file count."""
    started = time.perf_counter()
    replay(folder / 'input', folder)
    return time.perf_counter() - started, tum_poses(folder / 'trajectory.tum')


def _peer(data: Path) -> tuple[float, np.ndarray]:
    """Its imports and the reading of the scans do not count, and it makes no map."""
    from kiss_slam.config import load_config
    from kiss_slam.slam import KissSLAM

    for stream in (1, 2):  # Its optimiser prints every step.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    scans, config = [np.asarray(each, float) for each in read_drive(data, _DRIVE)[0]], load_config(None)
    config.odometry.preprocessing.deskew = False
    started, slam = time.perf_counter(), KissSLAM(config)
    for scan in scans:
        slam.process_scan(scan, np.zeros(0))
    slam.generate_new_node()
    slam.local_map_graph.erase_last_local_map()
    poses = slam.fine_grained_optimization()[0]
    return time.perf_counter() - started, np.array(poses)


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    if not find_spec('kiss_slam'):
        print('Skipped: KISS-SLAM is not installed.')
        return True
    scans, truth = read_drive(data, _DRIVE)
    with tempfile.TemporaryDirectory() as folder, get_context('spawn').Pool(1) as pool:
        write_drive(Path(folder, 'input'), stamps_of(data, _DRIVE), scans, None)
        turns = [(_ours(Path(folder)), pool.apply(_peer, (data,))) for _ in range(_TURNS)]
    print('| Solver | Seconds in each turn | Error, m |\n|---|---|---|')
    medians, errors = [], []
    for name, runs in zip(('`replay`', 'KISS-SLAM'), zip(*turns, strict=True), strict=True):
        medians.append(np.median([seconds for seconds, _ in runs]))
        errors.append(aligned_error(runs[-1][1][:, :3, 3], truth[:, :3, 3]))
        print(f'| {name} | {", ".join(f"{seconds:.1f}" for seconds, _ in runs)} | {errors[-1]:.2f} |')
    print(f'\nBetween the medians: {medians[1] / medians[0]:.1f} times as fast.')
    return bool(medians[1] >= _LEAST_SPEED_UP * medians[0] and errors[0] <= errors[1])
