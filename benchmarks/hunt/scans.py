"""A hunt for wrong poses among random pairs of real scans, with no setting."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.hunt.tally import Outcome, hunt, verdict_of
from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation

DRIVES = 'kitti00', 'livox_building', 'livox_shaken', 'nclt_rtk'
_KINDS = {'near': 0.4, 'any distance': 0.3, 'mirrored': 0.15, 'different drives': 0.15}
# A near or a mirrored scan is among this share of its drive that stands closest to the other.
_NEAREST = 0.05
# In voxels, as the mean over the source's points. Three of the references are themselves estimates.
_TOLERANCE = 3.0


class Draw(NamedTuple):
    kind: str
    name: str
    source: np.ndarray
    target: np.ndarray
    truth: np.ndarray | None
    """None where no pose is right."""


def draw(data: Path, drives: Sequence[str], random: np.random.Generator) -> Draw:
    kind = str(random.choice(list(_KINDS), p=list(_KINDS.values())))
    drive, other = map(str, random.choice(drives, 2, replace=False))
    other = other if kind == 'different drives' else drive
    (sources, poses), (targets, _) = read_drive(data, drive), read_drive(data, other)
    first = random.integers(len(sources))
    if kind == 'different drives':
        second = random.integers(len(targets))
    else:
        by_distance = np.argsort(np.linalg.norm(poses[:, :3, 3] - poses[first, :3, 3], axis=1))[1:]
        share = 1.0 if kind == 'any distance' else _NEAREST
        second = random.choice(by_distance[: round(share * len(poses))])
    turn = make_pose(yaw_rotation(random.uniform(0, 2 * np.pi)))
    source = transform(turn, sources[first] * [1, -1 if kind == 'mirrored' else 1, 1])
    related = kind in ('near', 'any distance')
    return Draw(
        kind if kind == 'different drives' else f'{drive}, {kind}',
        f'{drive} {first} to {other} {second}',
        source,
        targets[second],
        inverse(poses[second]) @ poses[first] @ inverse(turn) if related else None,
    )


def judge(drawn: Draw, estimate: rp.Estimate) -> Outcome:
    note, solved, deviations = f'{drawn.name}: {estimate.reason}', False, np.inf
    if estimate.ok and drawn.truth is not None:
        truth, pose = drawn.truth, estimate.model
        off = np.linalg.norm(transform(pose - truth, drawn.source), axis=1).mean()
        turn = Rotation.from_matrix(truth[:3, :3] @ pose[:3, :3].T).as_rotvec()
        error = np.append(truth[:3, 3] - pose[:3, 3], turn)
        solved = off <= _TOLERANCE * estimate.details['voxel']
        deviations = np.sqrt(error @ np.linalg.solve(estimate.covariance, error))
        note += f'; {off:.1f} m off, at {deviations:.0f} deviations'
    return Outcome(drawn.kind, verdict_of(estimate.ok, solved, deviations), note)


@cache
def read_drive(data: Path, name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The scans and their poses."""
    stored = np.load(data / 'drives' / name / 'scans.npz')
    scans = np.split(stored['centimetres'].T / 100, np.cumsum(stored['counts'])[:-1])
    rows = np.loadtxt(data / 'drives' / name / 'reference.tum')
    return scans, make_pose(Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4])


def main(seed: int = 104, trials: int = 3000, drives: Sequence[str] = DRIVES) -> bool:
    if (data := data_folder()) is None:
        return True

    def trial(random: np.random.Generator) -> Outcome:
        drawn = draw(data, drives, random)
        return judge(drawn, rp.register_scans(drawn.source, drawn.target))

    return hunt(trial, seed, trials)


if __name__ == '__main__':
    raise SystemExit(not main())
