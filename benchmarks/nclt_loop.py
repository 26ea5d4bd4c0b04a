"""The NCLT keyframes as a bag with drifting odometry, and how far a result is from their truth."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.simulation.drives import drifting, write_drive

_START, _PERIOD = 1_700_000_000 * SECOND, SECOND // 5
# The published path is itself off by up to 0.7 m and 3.8 degrees between keyframes.
_FALSE_METRES, _FALSE_DEGREES = 2.0, 8.0


class Errors(NamedTuple):
    ends: float
    """Of the last pose from the first."""
    path: float
    """The RMS distance from the published path, with the first poses made to agree."""


class NcltLoop:
    def __init__(self, data: Path, every: int = 1) -> None:
        """With `every` at 15, the 30 consecutive scans at the start are thinned like the rest."""
        self._folder = data / 'scans' / 'nclt'
        rows = [row for row in _table(self._folder / 'poses.csv') if int(row['scan'][1:4]) % every == 0]
        self._names, self.truth = [row['scan'] for row in rows], np.array([_pose(row) for row in rows])
        self.stamps = [_START + int(name[1:4]) * _PERIOD for name in self._names]
        ends = f'nclt/{self._names[-1]}', f'nclt/{self._names[0]}'
        pairs = _table(data / 'scans' / 'pairs.csv')
        self._offset = next(_pose(row) for row in pairs if (row['source'], row['target']) == ends)

    def write(self, bag: Path, seed: int, severity: float = 1.0) -> np.ndarray:
        """Returns the odometry."""
        odometry = drifting(self.truth, np.random.default_rng(seed), severity)
        write_drive(bag, self.stamps, (rp.read_cloud(self._folder / name) for name in self._names), odometry)
        return odometry

    def errors(self, poses: np.ndarray) -> Errors:
        poses = inverse(poses[0]) @ poses
        apart = np.linalg.norm((poses - self.truth)[:, :3, 3], axis=1)
        return Errors(pose_error(poses[-1], self._offset)[0], float(np.sqrt(np.mean(apart**2))))

    def is_false(self, first: str, second: str, claim: np.ndarray) -> bool:
        start, end = (self.truth[self.stamps.index(int(key))] for key in (first, second))
        metres, degrees = pose_error(claim, inverse(start) @ end)
        return metres > _FALSE_METRES or degrees > _FALSE_DEGREES


def _table(path: Path) -> list[dict[str, str]]:
    with path.open(newline='') as stream:
        return list(csv.DictReader(stream))


def _pose(row: dict[str, str]) -> np.ndarray:
    rows = [
        [float(row[name]) for name in (f'r{i}0', f'r{i}1', f'r{i}2', f't{axis}')]
        for i, axis in enumerate('xyz')
    ]
    return np.array([*rows, [0, 0, 0, 1]])
