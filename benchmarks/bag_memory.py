"""The memory of `replay` on ever longer bags of one town."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import replay
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse
from robust_perception.simulation.drives import drifting, write_drive
from robust_perception.simulation.town import lane_pose, town

_LAP_METRES = 220
# Laps, and scans a metre.
_DRIVES = (2, 1), (2, 16), (8, 1), (32, 1)
_MOST_GROWTH = 1.15


def main() -> bool:
    print('| Laps | Scans | Bag, MB | Keyframes | Loops | Peak, MB | Seconds |')
    print('|---|---|---|---|---|---|---|')
    with tempfile.TemporaryDirectory() as folder:
        peaks = [_run(Path(folder), *drive) for drive in _DRIVES]
    return max(peaks) <= _MOST_GROWTH * peaks[0]


def _run(folder: Path, laps: int, density: int) -> float:
    random, count = np.random.default_rng(0), laps * _LAP_METRES * density
    scene, poses = town(random), [lane_pose(index / density) for index in range(count)]
    stamps = (SECOND + SECOND // 10 * np.arange(count)).tolist()
    odometry = drifting(inverse(poses[0]) @ poses, random)
    write_drive(folder / 'input', stamps, (scene.scan(pose, random) for pose in poses), odometry)
    size = sum(each.stat().st_size for each in (folder / 'input').iterdir()) / 1e6
    result = replay(folder / 'input', folder / 'output')
    shutil.rmtree(folder / 'input')
    figures = '{keyframes} | {accepted} | {megabytes:.0f} | {seconds:.0f}'.format(**result)
    print(f'| {laps} | {count} | {size:.0f} | {figures} |', flush=True)
    return float(result['megabytes'])
