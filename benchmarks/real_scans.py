"""The real scan pairs, and pairs of scans that show different places."""

import csv
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust_perception as rp
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation

# One scan of each place. The KITTI sets may share streets, and both 3DMatch sets show one kitchen.
_OUTDOORS = (
    'eth_facade/s0.pcd',
    'kitti07/0.xyz32.bin',
    'livox/source.pcd',
    'nclt/s000.pcd',
    'nclt/s450.pcd',
    'velodyne32/source.ply',
)
_INDOORS = ('3dmatch_kitchen/cloud_bin_0.ply', 'kinect/capture0001.pcd', 'room/room_scan1.pcd')


class Pair(NamedTuple):
    group: str
    source: np.ndarray
    target: np.ndarray
    voxel: float
    truth: np.ndarray

    def turned(self, random: np.random.Generator) -> 'Pair':
        turn = make_pose(yaw_rotation(random.uniform(0, 2 * np.pi)))
        return self._replace(source=transform(turn, self.source), truth=self.truth @ inverse(turn))

    def solved_by(self, pose: np.ndarray | None) -> bool:
        if pose is None:
            return False
        distance, degrees = pose_error(pose, self.truth)
        return distance <= 3 * self.voxel and degrees <= 2


def related_pairs(data: Path) -> list[Pair]:
    with open(data / 'scans' / 'pairs.csv', newline='') as file:
        rows = list(csv.DictReader(file))
    return [
        Pair(
            row['set'],
            _cloud(data, row['source']),
            _cloud(data, row['target']),
            float(row['voxel_m']),
            np.array([*list(row.values())[-12:], 0, 0, 0, 1], float).reshape(4, 4),
        )
        for row in rows
    ]


def unrelated_pairs(data: Path) -> list[Pair]:
    return [
        Pair('unrelated', _cloud(data, source), _cloud(data, target), voxel, np.full((4, 4), np.nan))
        for names, voxel in ((_OUTDOORS, 0.3), (_INDOORS, 0.05))
        for source, target in combinations(names, 2)
    ]


@cache
def _cloud(data: Path, name: str) -> np.ndarray:
    """Without missing returns, which the peer does not drop."""
    points = np.asarray(rp.read_cloud(data / 'scans' / name), float)
    return points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
