"""The levelled search on every pair of the ETH Facade scans, set up as in Cai's thesis, chapter 6.

ISS keypoints are matched where each one's FPFH is among the other's ten nearest, and no ICP follows.
"""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.survey_sites import Shot, published
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation

# The thesis's own.
_NEAREST, _NOISE_BOUND, _MOST_METRES, _MOST_DEGREES = 10, 0.05, 0.15, 1.0
# The scans are thinned to this.
_VOXEL = 0.1
# In voxels. The thesis gives none.
_SALIENT_RADIUS, _SUPPRESSION_RADIUS, _NORMAL_RADIUS, _FPFH_RADIUS = 3, 2, 3, 8
_DEADLINE = 30
_RUNS = (
    ('levelled_bnb', _NOISE_BOUND),
    ('levelled_bnb', _VOXEL),
    ('ransac', _VOXEL),
    ('gnc_tls', _VOXEL),
    ('auto', None),
)


class _Described(NamedTuple):
    shot: Shot
    keypoints: np.ndarray
    descriptors: np.ndarray


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    if not find_spec('open3d'):
        print('Skipped: ISS and FPFH need Open3D.')
        return True
    random = np.random.default_rng(0)
    scans = [_described(_turned(each, random)) for each in published(data / 'scans/eth_facade')]
    pairs = list(combinations(scans, 2))
    matches = [_matches(*pair) for pair in pairs]
    truths = [inverse(target.shot.pose) @ source.shot.pose for source, target in pairs]
    true = [
        np.mean(np.linalg.norm(transform(truth, rows[:, :3]) - rows[:, 3:], axis=1) <= _VOXEL)
        for rows, truth in zip(matches, truths, strict=True)
    ]
    print(
        f'{len(pairs)} pairs of {min(map(len, matches)):,} to {max(map(len, matches)):,} matches, '
        f'of which {min(true):.1%} to {max(true):.1%} are true to {_VOXEL} m.\n'
    )
    print('| Method | Bound, m | Right | Refused | Wrong | Certified | Worst, m | Worst, ° | Median, s |')
    print('|---' * 9 + '|')
    met = True
    for method, bound in _RUNS:
        solvers = [partial(rp.fit, 'levelled', rows, method, bound, deadline=_DEADLINE) for rows in matches]
        right, wrong, certified = _row(f'`{method}` | {bound or "none"}', solvers, truths)
        met &= not wrong and (bound != _NOISE_BOUND or right == certified == len(pairs))
    solvers = [
        partial(rp.register_scans, source.shot.points, target.shot.points, _VOXEL, 'levelled_bnb')
        for source, target in pairs
    ]
    right, _, _ = _row('`register_scans` with `levelled_bnb` | none', solvers, truths)
    return met and right == len(pairs)


def _row(
    title: str, solvers: list[Callable[[], rp.Estimate]], truths: list[np.ndarray]
) -> tuple[int, int, int]:
    """Prints it, and returns how many answers are right, wrong and certified."""
    solvers[0]()  # Compiles.
    errors, certified, seconds = [], 0, []
    for solve, truth in zip(solvers, truths, strict=True):
        started, found = time.perf_counter(), solve()
        seconds.append(time.perf_counter() - started)
        certified += found.certified
        if found.model is not None:
            errors.append(pose_error(found.model, truth))
    right = sum(metres <= _MOST_METRES and degrees <= _MOST_DEGREES for metres, degrees in errors)
    counts = right, len(truths) - len(errors), len(errors) - right, certified
    worst = [f'{each:.2f}' for each in np.max(errors, axis=0)] if errors else ['', '']
    print(f'| {title}', *counts, *worst, f'{np.median(seconds):.2f} |', sep=' | ', flush=True)
    return right, len(errors) - right, certified


def _turned(shot: Shot, random: np.random.Generator) -> Shot:
    """The scans all face much the same way."""
    turn = make_pose(yaw_rotation(random.uniform(0, 2 * np.pi)))
    return Shot(transform(turn, np.asarray(shot.points, float)), shot.pose @ inverse(turn))


def _described(shot: Shot) -> _Described:
    import open3d

    def within(voxels: float) -> object:
        return open3d.geometry.KDTreeSearchParamRadius(voxels * _VOXEL)

    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(shot.points))
    radii = _SALIENT_RADIUS * _VOXEL, _SUPPRESSION_RADIUS * _VOXEL
    keypoints = np.array(open3d.geometry.keypoint.compute_iss_keypoints(cloud, *radii).points)
    rows = np.sort(KDTree(shot.points).query(keypoints)[1])  # Its threads return them in any order.
    cloud.estimate_normals(within(_NORMAL_RADIUS))
    cloud.orient_normals_towards_camera_location()
    features = open3d.pipelines.registration.compute_fpfh_feature(cloud, within(_FPFH_RADIUS))
    return _Described(shot, shot.points[rows], np.asarray(features.data).T[rows])


def _matches(source: _Described, target: _Described) -> np.ndarray:
    forward = KDTree(target.descriptors).query(source.descriptors, _NEAREST)[1]
    backward = KDTree(source.descriptors).query(target.descriptors, _NEAREST)[1]
    rows, ranks = np.nonzero((backward[forward] == np.arange(len(forward))[:, None, None]).any(axis=2))
    return np.hstack([source.keypoints[rows], target.keypoints[forward[rows, ranks]]])
