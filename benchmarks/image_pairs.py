"""`auto` with no threshold against PoseLib at 3 px, its best, on 40 real image pairs."""

import csv
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from robust_perception.geometry.poses import make_pose, pose_error

GROUPS = ('homogr', 'evd', 'kusvod2', 'strecha')
_LEAST_SOLVED, _MOST_TIME_RATIO = 37, 1.0
_PEER_THRESHOLD, _REPEATS = 3.0, 3


class Pair(NamedTuple):
    name: str
    model: str
    rows: np.ndarray
    cameras: np.ndarray | None
    truth: np.ndarray
    """Matches known to be right, or for `essential` the pose."""

    def error(self, model: np.ndarray | None) -> float:
        """In pixels, or for `essential` in degrees of rotation."""
        if model is None:
            return np.inf
        if self.model == 'essential':
            return pose_error(model, self.truth)[1]
        first, second = (np.insert(self.truth[:, at : at + 2], 2, 1, axis=1) for at in (0, 2))
        mapped = first @ model.T
        if self.model == 'fundamental':
            gradients = np.hstack([mapped[:, :2], (second @ model)[:, :2]])
            return float(np.mean(np.abs(np.sum(mapped * second, axis=1)) / np.linalg.norm(gradients, axis=1)))
        errors = np.linalg.norm(mapped / mapped[:, 2:] - second, axis=1)
        return float(np.median(errors) if self.name.startswith('evd') else np.mean(errors))

    def solved_by(self, model: np.ndarray | None) -> bool:
        return self.error(model) < (1 if self.model == 'essential' else 5)


def pairs(data: Path, groups: tuple[str, ...] = GROUPS) -> Iterator[Pair]:
    folder = data / 'matches2d'
    for entry in csv.DictReader((folder / 'index.csv').read_text().splitlines()):
        if not entry['file'].startswith(groups):
            continue
        table, cameras = np.loadtxt(folder / entry['file'], delimiter=',', skiprows=1), None
        if entry['R']:
            first, second, rotation, shift = (
                np.array((entry[key] or '0').split(), float) for key in ('K1', 'K2', 'R', 't')
            )
            cameras, truth = np.reshape([first, second], (2, 3, 3)), make_pose(rotation.reshape(3, 3), shift)
        elif entry['validation_file']:
            truth = np.loadtxt(folder / entry['validation_file'], delimiter=',', skiprows=1)
        else:
            truth = table[table[:, 4] > 0]
        yield Pair(entry['file'].removesuffix('.csv'), entry['kind'], table[:, :4], cameras, truth)


def _ours(pair: Pair, seed: int = 0) -> np.ndarray | None:
    return rp.fit(pair.model, pair.rows, intrinsics=pair.cameras, seed=seed).model


def _poselib(pair: Pair) -> np.ndarray:
    import poselib

    points = pair.rows[:, :2], pair.rows[:, 2:]
    options = {'max_reproj_error': _PEER_THRESHOLD, 'max_epipolar_error': _PEER_THRESHOLD}
    if pair.cameras is None:
        return getattr(poselib, f'estimate_{pair.model}')(*points, options)[0]
    cameras = [
        {'model': 'PINHOLE', 'width': 0, 'height': 0, 'params': [k[0, 0], k[1, 1], k[0, 2], k[1, 2]]}
        for k in pair.cameras
    ]
    pose = poselib.estimate_relative_pose(*points, *cameras, options)[0]
    return make_pose(pose.R, pose.t)


def _run(solver: Callable[[Pair], np.ndarray | None], pair: Pair) -> tuple[bool, bool, float]:
    """Solved, wrong but returned, and the least of a few times in milliseconds."""
    times = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        model = solver(pair)
        times.append(1000 * (time.perf_counter() - started))
    return pair.solved_by(model), model is not None and not pair.solved_by(model), min(times)


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    every = list(pairs(data))
    ours, peer = np.array([[_run(_ours, pair), _run(_poselib, pair)] for pair in every]).transpose(1, 0, 2)
    print('| Group | Pairs | Solved | Wrong but ok | Median ms | PoseLib solved | PoseLib median ms |')
    print('|---' * 7 + '|')
    for group in (*GROUPS, ''):
        chosen = np.array([pair.name.startswith(group) for pair in every])
        mine, theirs = ours[chosen], peer[chosen]
        print(
            f'| {group or "all"} | {chosen.sum()} | {mine[:, 0].sum():.0f} | {mine[:, 1].sum():.0f} '
            f'| {np.median(mine[:, 2]):.1f} | {theirs[:, 0].sum():.0f} | {np.median(theirs[:, 2]):.1f} |'
        )
    of_medians, by_pair = np.median(ours[:, 2]) / np.median(peer[:, 2]), np.median(ours[:, 2] / peer[:, 2])
    print(
        f'\nTime over PoseLib: {of_medians:.2f} between the medians, {by_pair:.2f} as the median over pairs.'
    )
    print(
        'Missed:', ', '.join(pair.name for pair, run in zip(every, ours, strict=True) if not run[0]) or 'none'
    )
    by_seed = [sum(pair.solved_by(_ours(pair, seed)) for pair in every) for seed in range(1, 10)]
    print('Solved with the seeds 1 to 9:', *by_seed)
    return bool(ours[:, 0].sum() >= _LEAST_SOLVED and max(of_medians, by_pair) <= _MOST_TIME_RATIO)
