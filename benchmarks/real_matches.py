"""`auto` with no bound on real FPFH matches, of which 98 to 99 % are wrong."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from robust_perception.geometry.poses import pose_error

_LEAST_SOLVED, _MOST_SECONDS = 7, 1.0
# Degrees and metres, as in the published evaluations on KITTI and on 3DMatch.
_OUTDOORS, _INDOORS = (5.0, 0.6), (15.0, 0.3)


class MatchSet(NamedTuple):
    name: str
    rows: np.ndarray
    pose: np.ndarray
    inliers: int

    def solved_by(self, pose: np.ndarray | None) -> bool:
        most_degrees, most_metres = _OUTDOORS if self.name.startswith('kitti') else _INDOORS
        metres, degrees = (np.inf, np.inf) if pose is None else pose_error(pose, self.pose)
        return degrees <= most_degrees and metres <= most_metres


def match_sets(data: Path) -> Iterator[MatchSet]:
    folder = data / 'matches3d'
    for entry in csv.DictReader((folder / 'sets.csv').read_text().splitlines()):
        rows = np.hstack(
            [np.loadtxt(folder / name) for name in dict.fromkeys([entry['source'], entry['target']])]
        )
        pose = np.vstack([np.array(list(entry.values())[-12:], float).reshape(3, 4), (0, 0, 0, 1)])
        yield MatchSet(entry['set'], rows, pose, int(entry['inliers']))


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    sets, solved = list(match_sets(data)), 0
    rp.fit('rigid', sets[0].rows)  # Loads the kernels.
    print(
        '| Set | Matches | True | Status | Bound, m | Error, degrees | Error, m | Seconds |\n'
        + '|---' * 8
        + '|'
    )
    for each in sets:
        estimate = rp.fit('rigid', each.rows)
        metres, degrees = pose_error(estimate.model, each.pose) if estimate.ok else (np.nan, np.nan)
        solved += each.solved_by(estimate.model) and estimate.seconds <= _MOST_SECONDS
        print(
            f'| {each.name} | {len(each.rows):,} | {each.inliers} | `{estimate.status}` '
            f'| {estimate.noise_bound:.2f} | {degrees:.2f} | {metres:.2f} | {estimate.seconds:.2f} |'
        )
    print(f'\nSolved within a second: {solved} of {len(sets)}.')
    return solved >= _LEAST_SOLVED
