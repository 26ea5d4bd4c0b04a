"""A LiDAR and a cheap IMU, shaken by hand while they are carried through a simulated town, beside RKO-LIO."""

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.real_graphs import aligned_error
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.simulation.town import lane_pose, town
from robust_perception.simulation.warm_up import warm_up_scans
from robust_perception.slam.measurements import DerivedScan, ImuReading, LidarScan
from robust_perception.slam.odometry.report import ScanReport
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings

START, PERIOD = 1_700_000_000 * SECOND, SECOND // 10
IMU_IN_LIDAR = make_pose(
    Rotation.from_euler('xyz', [0.1, -0.2, 1.5]).as_matrix(), np.array([0.05, -0.03, -0.08])
)
_IMU_RATE, _COLUMNS, _SCANS = 200, 900, 150
# Standard deviations of the gyroscope in rad/s and the accelerometer in m/s²: of a reading, and of the bias.
_NOISE, _BIAS = np.repeat([0.01, 0.1], 3), np.repeat([0.02, 0.15], 3)
_GRAVITY = np.array([0.0, 0.0, 9.81])


class Shaker:
    """It walks at 1 m/s. The RMS rate of its turns is `degrees` a second, from `ramp` seconds on."""

    def __init__(self, random: np.random.Generator, degrees: float, ramp: float) -> None:
        self._ramp, self._start = ramp, lane_pose(random.uniform(0, 200))
        self._rates, self._phases = 2 * np.pi * random.uniform(0.8, 2.5, (2, 6)), random.uniform(0, 7, (2, 6))
        turns = np.radians(degrees) * np.array([0.4, 0.4, 0.82]) / self._rates[:, 3:]
        self._sizes = np.hstack([np.full((2, 3), 0.03), turns])

    def poses(self, seconds: np.ndarray) -> np.ndarray:
        share = np.clip(seconds / self._ramp, 0, 1) if self._ramp else np.ones(len(seconds))
        strength = share**3 * (10 - 15 * share + 6 * share**2)
        steps = (self._sizes * np.sin(self._rates * seconds[:, None, None] + self._phases)).sum(axis=1)
        steps[:, 0] += seconds - self._ramp / 2
        steps *= strength[:, None]
        return self._start @ make_pose(Rotation.from_rotvec(steps[:, 3:]).as_matrix(), steps[:, :3])

    def readings(self, seconds: np.ndarray) -> np.ndarray:
        """Exact rows of angular velocity and specific force, by central differences."""
        step = 1e-4
        before, now, after = (self.poses(seconds + each) @ IMU_IN_LIDAR for each in (-step, 0, step))
        turns = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3]).as_rotvec()
        force = (before - 2 * now + after)[:, :3, 3] / step**2 + _GRAVITY
        return np.hstack([turns / (2 * step), np.einsum('nab,na->nb', now[:, :3, :3], force)])


class Sweep(NamedTuple):
    """Stamped at its end. Its readings are those up to then."""

    stamp: int
    points: np.ndarray
    times: np.ndarray
    readings: list[ImuReading]
    truth: np.ndarray

    def scan(self) -> LidarScan:
        return DerivedScan(self.stamp, 'lidar', self.stamp, lambda: (self.points, self.times))


def shaken(seed: int, beams: int, scans: int, degrees: float = 200.0, ramp: float = 3.0) -> Iterator[Sweep]:
    random = np.random.default_rng(seed)
    scene, shaker, bias = town(random), Shaker(random, degrees, ramp), random.normal(0, _BIAS)
    count = _IMU_RATE * PERIOD // SECOND
    for index in range(scans):
        end = index * PERIOD
        poses = shaker.poses((end + PERIOD * (np.arange(_COLUMNS) / _COLUMNS - 1)) / SECOND)
        points = scene.scan(poses, random, beams=beams, columns=_COLUMNS)
        phases = (np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) + 1e-9) % 1
        moments = end + np.arange(1 - count * (1 if index else 5), 1) * SECOND // _IMU_RATE
        rows = shaker.readings(moments / SECOND) + bias + random.normal(0, _NOISE, (len(moments), 6))
        readings = [
            ImuReading(stamp, 'imu', row[3:], None, row[:3], stamp)
            for stamp, row in zip((START + moments).tolist(), rows, strict=True)
        ]
        truth = shaker.poses(np.array([end / SECOND]))[0]
        yield Sweep(START + end, points, (phases - 1) * PERIOD / SECOND, readings, truth)


def mounted_odometry(**settings: object) -> ScanOdometry:
    odometry = ScanOdometry(ScanOdometrySettings(transform_timeout=0, **settings))
    odometry.frames.add('lidar', 'imu', 0, IMU_IN_LIDAR, static=True)
    return odometry


def feed(odometry: ScanOdometry, sweep: Sweep) -> ScanReport:
    for reading in sweep.readings:
        odometry.aids.add_imu(reading)
    return odometry.process(sweep.scan())


def _ours(sweeps: list[Sweep]) -> np.ndarray:
    odometry = mounted_odometry()
    reports = [feed(odometry, each) for each in sweeps]
    return np.array([each.estimate.pose if each.estimate else np.full((4, 4), np.nan) for each in reports])


def _peer(sweeps: list[Sweep]) -> np.ndarray:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    lio, poses = LIO(LIOConfig(max_num_threads=2)), []
    for sweep in sweeps:
        for each in sweep.readings:
            lio.add_imu_measurement(each.acceleration, each.rate, each.stamp, IMU_IN_LIDAR)
        lio.register_scan(sweep.points, sweep.stamp + np.round(sweep.times * SECOND).astype(np.int64))
        poses.append(lio.pose())
    return np.array(poses)


def _measure(solver: Callable[[list[Sweep]], np.ndarray], sweeps: list[Sweep]) -> tuple[float, float, float]:
    """The RMS error in metres over the placed scans, their share, and the milliseconds a scan."""
    started = time.perf_counter()
    places = solver(sweeps)[:, :3, 3]
    seconds, placed = time.perf_counter() - started, ~np.isnan(places[:, 0])
    truth = (inverse(sweeps[0].truth) @ [each.truth for each in sweeps])[:, :3, 3]
    return aligned_error(places[placed], truth[placed]), float(placed.mean()), 1000 * seconds / len(sweeps)


def main() -> bool:
    if not find_spec('rko_lio'):
        print('Skipped: the `bench` extra is not installed.')
        return True
    warm_up_scans()
    print('| Beams | Start | Error, m | Without the IMU | RKO-LIO | ms | RKO-LIO, ms |\n' + '|---' * 7 + '|')
    met = True
    for seed, (beams, ramp) in enumerate([(16, 3.0), (32, 3.0), (64, 3.0), (32, 0.0)], 100):
        sweeps = list(shaken(seed, beams, _SCANS, ramp=ramp))
        own, peer = _measure(_ours, sweeps), _measure(_peer, sweeps)
        alone = _measure(_ours, [each._replace(readings=[]) for each in sweeps])
        errors = [
            f'{error:.3f}' + f', {share:.0%} placed' * (share < 1) for error, share, _ in (own, alone, peer)
        ]
        start = 'at rest' if ramp else 'shaking'
        print(f'| {beams} | {start} | {" | ".join(errors)} | {own[2]:.0f} | {peer[2]:.0f} |', flush=True)
        met &= own[0] <= peer[0] and own[1] == 1
    return met
