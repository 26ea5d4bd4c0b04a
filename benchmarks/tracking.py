"""Odometry from scan to scan, beside KISS-ICP: the time a scan takes, and the path's error."""

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.data import data_folder
from benchmarks.survey_sites import published
from benchmarks.sweeps import swept_scan
from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse
from robust_perception.simulation.town import lane_pose, town
from robust_perception.simulation.warm_up import warm_up_scans
from robust_perception.slam.odometry.aids.aiding import Aids
from robust_perception.slam.odometry.raw_cloud import RawCloud
from robust_perception.slam.odometry.scan_tracking import Tracker
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep
from robust_perception.slam.odometry.track import Taken

_SCANS, _PERIOD = 150, SECOND // 10
# The published path of NCLT is good to 0.2 m over these first scans, and worse after them.
_NCLT_SCANS = 26
_PEER_THREADS, _TURNS = 2, 3
# On scans at their full rate. Keyframes, which are far apart, only have to be no slower.
_LEAST_SPEED_UP = 1.5


class SweptScan(NamedTuple):
    points: np.ndarray
    phases: np.ndarray | None
    """When each point was measured, from 0 to 1 over the sweep."""
    truth: np.ndarray
    """At the sweep's end."""


Placer = Callable[[SweptScan, int], np.ndarray]


def _ours() -> Placer:
    tracker, track, settings = Tracker(Aids()), None, ScanOdometrySettings()

    def place(sweep: SweptScan, index: int) -> np.ndarray:
        nonlocal track
        stamp = SECOND + index * _PERIOD
        times = None if sweep.phases is None else (sweep.phases - 1) * _PERIOD / SECOND
        taken = Taken(RawCloud(sweep.points, Sweep.of(times)), stamp, stamp, stamp, np.eye(4))
        track, found = tracker.step(track, taken, settings)
        return np.full((4, 4), np.nan) if isinstance(found, Refusal) else found.pose

    return place


def _peer() -> Placer:
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.registration.max_num_threads = _PEER_THREADS
    odometry = KissICP(config)

    def place(sweep: SweptScan, index: int) -> np.ndarray:
        odometry.register_frame(sweep.points, np.empty(0) if sweep.phases is None else sweep.phases)
        return odometry.last_pose

    return place


def _drive(seed: int, metres_a_scan: float, beams: int, swept: bool) -> Iterator[SweptScan]:
    """From a standstill, reaching its speed in two seconds."""
    random = np.random.default_rng(seed)
    scene = town(random)
    before = lane_pose(0.0)
    for distance in np.cumsum(np.minimum(np.arange(_SCANS) / 20, 1)) * metres_a_scan:
        pose = lane_pose(distance)
        points, phases = swept_scan(scene, before if swept else pose, pose, random, 1800, beams=beams)
        yield SweptScan(points, phases if swept else None, pose)
        before = pose


def _nclt(data: Path) -> Iterator[SweptScan]:
    for points, pose in published(data / 'scans' / 'nclt')[:_NCLT_SCANS]:
        yield SweptScan(np.asarray(points, float), None, pose)


def _compare(name: str, drive: Iterator[SweptScan], least_speed_up: float) -> bool:
    sweeps, figures = list(drive), []
    truth = inverse(sweeps[0].truth) @ [sweep.truth for sweep in sweeps]
    for tracker in (make() for _ in range(_TURNS) for make in (_ours, _peer)):
        poses, moments = [], [time.perf_counter()]
        for index, sweep in enumerate(sweeps):
            poses.append(tracker(sweep, index))
            moments.append(time.perf_counter())
        error = np.sqrt(np.mean(np.sum((np.array(poses) - truth)[:, :3, 3] ** 2, axis=1)))
        figures.append((1000 * np.mean(np.diff(moments)), error))
    (own_time, own_error), (peer_time, peer_error) = np.median(np.reshape(figures, (_TURNS, 2, 2)), axis=0)
    points = np.mean([len(sweep.points) for sweep in sweeps])
    print(
        f'| {name} | {points:,.0f} | {own_time:.1f} | {peer_time:.1f} | {peer_time / own_time:.1f} '
        f'| {own_error:.3f} | {peer_error:.3f} |',
        flush=True,
    )
    return bool(least_speed_up * own_time <= peer_time and own_error <= peer_error)


def main() -> bool:
    if not find_spec('kiss_icp'):
        print('Skipped: the `bench` extra is not installed.')
        return True
    warm_up_scans()
    drives = {
        f'Town, {beams} beams, {speed:g} m/s, {"swept" if swept else "rigid"}': _drive(
            beams, speed / 10, beams, swept
        )
        for swept in (False, True)
        for beams, speed in ((64, 8), (32, 4), (16, 1.5))
    }
    print('| Drive | Points | ms | KISS-ICP, ms | Ratio | Error, m | KISS-ICP, m |')
    print('|---|---|---|---|---|---|---|')
    met = [_compare(*each, _LEAST_SPEED_UP) for each in drives.items()]
    if data := data_folder():
        met.append(_compare('NCLT, real', _nclt(data), 1.0))
    return all(met)
