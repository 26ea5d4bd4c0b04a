"""`absolute_pose` with no threshold against PoseLib at 4 px, on 14 real sets of 2D-3D matches."""

import csv
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from benchmarks.data import data_folder
from robust_perception.geometry.poses import inverse, make_pose, pose_error

# Metres between the camera's positions, and degrees.
AS_GIVEN, SPOILED, WRONG = (0.08, 0.3), (0.15, 0.5), (0.5, 2.0)
_PEER_THRESHOLD, _REPEATS, _SEEDS = 4.0, 7, 5
_LEAST_SPOILED, _MOST_TIME_RATIO = 13, 1.5


class View(NamedTuple):
    name: str
    rows: np.ndarray
    camera: np.ndarray
    pose: np.ndarray

    def within(self, pose: np.ndarray | None, limits: tuple[float, float]) -> bool:
        if pose is None:
            return False
        return bool(np.less_equal(pose_error(inverse(pose), inverse(self.pose)), limits).all())

    def spoiled(self, seed: int, each: int = 3) -> 'View':
        """With so many false matches for each row: its point, and a pixel from anywhere in the image."""
        random, points = np.random.default_rng(seed), np.tile(self.rows[:, 2:], (each, 1))
        pixels = random.uniform(0, 2 * self.camera[:2, 2], (len(points), 2))
        return self._replace(rows=random.permutation(np.vstack([self.rows, np.hstack([pixels, points])])))


def views(data: Path) -> Iterator[View]:
    folder = data / 'matches2d3d'
    for entry in csv.DictReader((folder / 'index.csv').read_text().splitlines()):
        camera, rotation, shift = (np.array(entry[key].split(), float) for key in 'KRt')
        rows = np.loadtxt(folder / entry['file'], delimiter=',', skiprows=1)
        pose = make_pose(rotation.reshape(3, 3), shift)
        yield View(entry['file'].removesuffix('.csv'), rows, camera.reshape(3, 3), pose)


def _ours(method: str, view: View) -> np.ndarray | None:
    return rp.fit('absolute_pose', view.rows, method, intrinsics=view.camera).model


def _poselib(view: View) -> np.ndarray:
    import poselib

    (fx, _, cx), (_, fy, cy), _ = view.camera
    camera = {'model': 'PINHOLE', 'width': 0, 'height': 0, 'params': [fx, fy, cx, cy]}
    options = {'max_reproj_error': _PEER_THRESHOLD}
    pose = poselib.estimate_absolute_pose(view.rows[:, :2], view.rows[:, 2:], camera, options)[0]
    return make_pose(pose.R, pose.t)


def _run(
    solver: Callable[[View], np.ndarray | None], view: View, limits: tuple[float, float], repeats: int
) -> tuple[bool, bool, float]:
    """Solved, wrong but returned, and the least of a few times in milliseconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        pose = solver(view)
        times.append(1000 * (time.perf_counter() - started))
    return view.within(pose, limits), pose is not None and not view.within(pose, WRONG), min(times)


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    given = list(views(data))
    spoiled = [view.spoiled(seed) for seed in range(_SEEDS) for view in given]
    solvers = {method: partial(_ours, method) for method in ('auto', 'gnc_mint', 'adapt_mint')}
    print(f'| Method | Solved of {len(given)} | Wrong | Median ms | Spoiled: solved | Wrong | Median ms |')
    print('|---' * 7 + '|')
    results = {}
    for name, solver in (solvers | {'PoseLib': _poselib}).items():
        repeats = 2 if name.endswith('mint') else _REPEATS
        plain = np.array([_run(solver, view, AS_GIVEN, repeats) for view in given])
        hard = np.array([_run(solver, view, SPOILED, 1) for view in spoiled]).reshape(_SEEDS, -1, 3)
        results[name], counts = (plain, hard), hard[..., 0].sum(axis=1)
        print(
            f'| {name} | {plain[:, 0].sum():.0f} | {plain[:, 1].sum():.0f} | {np.median(plain[:, 2]):.1f} '
            f'| {counts.min():.0f} to {counts.max():.0f} | {hard[..., 1].sum():.0f} '
            f'| {np.median(hard[..., 2]):.1f} |'
        )
    (plain, hard), peer = results['auto'], results['PoseLib'][0]
    in_all, by_set = plain[:, 2].sum() / peer[:, 2].sum(), plain[:, 2] / peer[:, 2]
    print(
        f'\nTime over PoseLib: {in_all:.2f} in all, {np.median(by_set):.2f} as the median over sets, '
        f'{by_set.max():.2f} at most.'
    )
    right = plain[:, 0].all() and hard[..., 0].sum(axis=1).min() >= _LEAST_SPOILED and not hard[..., 1].any()
    return bool(right and max(in_all, np.median(by_set)) <= _MOST_TIME_RATIO)
