"""Real drives in a map database: a second visit, ten visits, localising, and relocalising in a large one."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.data import data_folder
from benchmarks.drives import DRIVES, flat_wheels
from benchmarks.hunt.scans import read_drive
from benchmarks.processes import replay
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose
from robust_perception.io.map_database import MapContents
from robust_perception.scans.scan import Scan
from robust_perception.simulation.drives import write_drive
from robust_perception.slam.localisation.sites import KeyframeSite
from robust_perception.slam.map.keyframes import View
from robust_perception.slam.map.run_log import read_map
from robust_perception.slam.measurements import DerivedScan
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings

# A fresh start gets so many scans.
_PATIENCE = 3


class Run(NamedTuple):
    poses: np.ndarray
    truth: np.ndarray
    share: float
    """Of the scans, those that have a pose."""


def _run(data: Path, name: str, chosen: slice, folder: Path, *flags: str, wheels: bool = True) -> Run:
    scans, truth = (each[chosen] for each in read_drive(data, name))
    seconds = np.loadtxt(data / 'drives' / name / 'reference.tum')[chosen, 0]
    stamps = 1000 * SECOND + np.round((seconds - seconds[0]) * 1000).astype(int) * (SECOND // 1000)
    write_drive(folder / 'input', stamps.tolist(), scans, flat_wheels(truth) if wheels else None)
    replay(folder / 'input', folder, *flags)
    shutil.rmtree(folder / 'input')
    rows = np.loadtxt(folder / 'trajectory.tum')
    poses = make_pose(Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4])
    return Run(poses, truth[np.searchsorted(stamps, (rows[:, 0] - 1e-4) * SECOND)], len(rows) / len(stamps))


def _errors(mapped: Run, poses: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """From the nearest mapped pose, so that the map's own drift does not count."""
    nearest = np.linalg.norm(truth[:, None, :3, 3] - mapped.truth[:, :3, 3], axis=2).argmin(axis=1)
    expected = mapped.poses[nearest] @ np.linalg.inv(mapped.truth[nearest]) @ truth
    return np.linalg.norm((poses - expected)[:, :3, 3], axis=1)


def _visits(data: Path, folder: Path) -> bool:
    first = _run(data, 'nclt_rtk', slice(270, 400), folder / '0')
    second = _run(data, 'nclt_rtk', slice(500, 620), folder / '1', '--map', f'{folder}/0/map.db')
    errors = _errors(first, *second[:2])
    print(f'Second visit: {second.share:.1%} placed, {np.median(errors):.2f} m, at most {errors.max():.2f} m')
    for visit in range(2, 10):  # Each has other scans, or begins elsewhere.
        chosen = slice(*((270 + visit, 400), (500 + visit, 620))[visit % 2])
        _run(data, 'nclt_rtk', chosen, folder / str(visit), '--map', f'{folder}/{visit - 1}/map.db')
    sizes = [(folder / f'{visit}/map.db').stat().st_size / 1e6 for visit in (0, 1, 9)]
    print('map.db after one, two and ten visits: {:.2f}, {:.2f} and {:.2f} MB\n'.format(*sizes), flush=True)
    return bool(second.share == 1 and np.median(errors) < 0.5 and sizes[2] < 2 * sizes[0])


def _tenfold(contents: MapContents) -> MapContents:
    """With nine stretched and mirrored copies beside it."""
    keyframes, poses = list(contents.keyframes), dict(contents.poses)
    for copy in range(1, 10):
        stretch = np.array([1 + 0.07 * copy, (1 + 0.05 * copy) * (-1) ** copy, 1])
        for each in contents.keyframes:
            pose, key = contents.poses[each.key] @ each.base_from_points, f'{each.key}{copy}'
            points = (each.points @ pose[:3, :3].T * stretch).astype(np.float32)
            view = View.of(Scan(points, each.voxel))
            descriptor = (*view.descriptor, view.direction)
            keyframes.append(
                each._replace(key=key, points=points, base_from_points=np.eye(4), descriptor=descriptor)
            )
            poses[key] = make_pose(None, pose[:3, 3] * stretch + (2000 * copy, 0, 0))
    return MapContents(keyframes, (), poses)


def _relocalised(
    contents: MapContents, mapped: Run, scans: list[np.ndarray], truth: np.ndarray, starts: range
) -> tuple[list[int], int, float]:
    """Of fresh starts: how many are right by each scan, how many wrong, and the first scan's mean seconds."""
    right, wrong, seconds = np.zeros(_PATIENCE, int), 0, []
    for start in starts:
        core = ScanOdometry(ScanOdometrySettings(reference='map', odom_frame=''))
        core.set_site(KeyframeSite(contents))
        for count, row in enumerate(range(start, len(scans))[:_PATIENCE]):
            scan = DerivedScan((1 + count) * SECOND, 'lidar', 0, lambda row=row: (scans[row], None))  # type: ignore[misc]
            began = time.perf_counter()
            found = core.process(scan).estimate
            if count == 0:
                seconds.append(time.perf_counter() - began)
            if found:
                is_right = _errors(mapped, found.pose[None], truth[[row]])[0] < 1
                right[count:] += is_right
                wrong += int(not is_right)
                break
    return right.tolist(), wrong, float(np.mean(seconds[1:]))


def _localising(data: Path, name: str, folder: Path) -> bool:
    mapped, cells, met = _run(data, name, slice(0, None, 2), folder / 'even'), [], True
    for kind in ('db', 'pcd'):
        flags = '-p', 'reference:=map', '-p', f'map_file:={folder}/even/map.{kind}'
        odd = _run(data, name, slice(1, None, 2), folder / kind, *flags, wheels=False)
        largest = _errors(mapped, *odd[:2]).max()
        cells.append(f'{odd.share:.1%}, {largest:.2f} m')
        met &= bool(odd.share >= 0.95 and largest < 1)
    scans, truth = (each[1::2] for each in read_drive(data, name))
    starts, contents = range(0, len(scans), len(scans) // 20), read_map(folder / 'even/map.db')
    small, large = (
        _relocalised(each, mapped, scans, truth, starts) for each in (contents, _tenfold(contents))
    )
    cells += [
        f'{right} of {len(starts)}, {wrong} wrong, {seconds:.2f} s'
        for right, wrong, seconds in (small, large)
    ]
    print(f'| {name} | {" | ".join(cells)} |', flush=True)
    return met and not small[1] + large[1] and large[2] <= 2 * small[2]


def main() -> bool:
    if (data := data_folder()) is None:
        return True
    with tempfile.TemporaryDirectory() as folder:
        met = _visits(data, Path(folder))
        print('| Drive | In map.db | In map.pcd | By each scan | In ten times the map |\n' + '|---' * 5 + '|')
        return all([*(_localising(data, name, Path(folder, name)) for name in DRIVES), met])
