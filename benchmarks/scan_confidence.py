"""How often the true pose lies inside the 95 % region of a scan's covariance, in simulation."""

from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.survey_sites import published
from benchmarks.sweeps import swept_scan
from robust_perception.estimate import Refusal
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    covariance_at,
    inverse,
    make_pose,
    rotated_covariance,
    transform,
    yaw_rotation,
)
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import lane_pose, town
from robust_perception.slam.localisation.localiser import MapTrack, localise
from robust_perception.slam.localisation.sites import CloudSite
from robust_perception.slam.odometry.aids.aiding import Aids
from robust_perception.slam.odometry.raw_cloud import RawCloud
from robust_perception.slam.odometry.scan_tracking import Tracker
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.odometry.sweep import Sweep
from robust_perception.slam.odometry.track import Taken

_TRIALS, _DRIVES, _SCANS, _PERIOD = 100, 45, 25, SECOND // 10
_LOWEST, _HIGHEST = 0.90, 0.99
REGION = chi2.ppf(0.95, 6)


class Setup(NamedTuple):
    indoors: bool
    beams: int
    elevations: tuple[float, float]


SETUPS = {
    'Town, 16 beams': Setup(False, 16, (-15, 15)),
    'Town, 32 beams': Setup(False, 32, (-25, 15)),
    'Town, 64 beams': Setup(False, 64, (-25, 15)),
    'Hall, 32 beams': Setup(True, 32, (-25, 15)),
    'Hall, 64 beams': Setup(True, 64, (-45, 45)),
}


def squared_distance(pose: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> float:
    """Mahalanobis's."""
    turn = Rotation.from_matrix(truth[:3, :3] @ pose[:3, :3].T).as_rotvec()
    error = np.append(truth[:3, 3] - pose[:3, 3], turn)
    return float(error @ np.linalg.solve(covariance, error))


def _hall(random: np.random.Generator) -> Scene:
    """Crates stand clear of the middle, where the sensor is."""
    length, width, height = random.uniform((16, 12, 3), (40, 25, 7))
    parts = [box((0, 0, 0), (length, width, height))]
    for x, y in random.uniform(-0.5, 0.5, (30, 2)) * (length, width):
        if np.hypot(x, y) > 4.5:
            parts.append(box((x, y, 0), tuple(random.uniform(0.4, 2.5, 3)), random.uniform(0, np.pi)))
    return Scene(parts)


def pairs(setup: Setup, random: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Without end: source, target and truth, each time with another site, distance, noise and resolution."""
    while True:
        if setup.indoors:
            scene = _hall(random)
            places = random.uniform((-2, -2, 0.5), (2, 2, 1.8), (2, 3))
            poses = [
                make_pose(Rotation.from_rotvec(random.normal(0, 0.02, 3)).as_matrix(), at) for at in places
            ]
        else:
            scene, start = town(random), random.uniform(0, 200)
            poses = [lane_pose(start), lane_pose(start + random.uniform(0.5, 10))]
        first, second = (pose @ make_pose(yaw_rotation(random.uniform(0, 2 * np.pi))) for pose in poses)
        sensor = {'columns': random.choice([900, 1800]), 'noise': random.uniform(0.005, 0.04)}
        sensor.update(beams=setup.beams, elevations=setup.elevations)
        yield (
            scene.scan(first, random, **sensor),
            scene.scan(second, random, **sensor),
            inverse(second) @ first,
        )


def pair_distances(setup: Setup, trials: int, seed: int) -> np.ndarray:
    """NaN for a refusal."""
    distances = np.full(trials, np.nan)
    for trial, (source, target, truth) in zip(
        range(trials), pairs(setup, np.random.default_rng(seed)), strict=False
    ):
        if (estimate := rp.register_scans(source, target)).ok:
            distances[trial] = squared_distance(estimate.model, estimate.covariance, truth)
    return distances


def drive_distances(setup: Setup, in_map: bool, swept: bool, seed: int) -> np.ndarray:
    """Of every fifth pose of a drive through a town, as the node would publish it."""
    random = np.random.default_rng(seed)
    scene, start, speed = town(random), random.uniform(0, 200), random.uniform(0.1, 1.0)
    sensor = {'beams': setup.beams, 'elevations': setup.elevations, 'noise': random.uniform(0.005, 0.04)}
    poses = [lane_pose(start + speed * index) for index in range(_SCANS + 1)]
    tracker, track, settings, distances = Tracker(Aids()), None, ScanOdometrySettings(), []
    if in_map:
        stations = [lane_pose(start + each) for each in range(-5, 35, 5)]
        points = np.vstack([transform(each, scene.scan(each, random, beams=64)) for each in stations])
        site, state = CloudSite(points), MapTrack(hint=poses[0])
    for index, (pose, following) in enumerate(pairwise(poses)):
        if swept:
            points, phases = swept_scan(scene, pose, following, random, **sensor)
            cloud = RawCloud(points, Sweep.of(_PERIOD / SECOND * phases))
        else:
            cloud = RawCloud(scene.scan(pose, random, **sensor))
        stamp = SECOND + index * _PERIOD
        if in_map:
            state, found = localise(
                state, site, tracker, Taken(cloud, stamp, stamp, stamp, np.eye(4)), settings
            )
        else:
            track, found = tracker.step(track, Taken(cloud, stamp, stamp, stamp, inverse(poses[0])), settings)
        if index % 5 == 4:
            distances.append(
                np.nan if isinstance(found, Refusal) else squared_distance(found.pose, found.covariance, pose)
            )
    return np.array(distances)


def _closure_distances(folder: Path, voxel: float, count: int) -> np.ndarray:
    """Real scans have no exact truth, so two steps between them are compared with the direct way."""
    clouds, distances = [shot.points for shot in published(folder)[:count]], []
    for a, b, c in zip(clouds, clouds[1:], clouds[2:], strict=False):
        first, second, whole = found = [rp.register_scans(*pair, voxel) for pair in ((b, a), (c, b), (c, a))]
        if all(each.ok for each in found):
            pose = first.model @ second.model
            covariance = covariance_at(first.covariance, pose[:3, 3] - first.model[:3, 3]) + whole.covariance
            covariance += rotated_covariance(second.covariance, first.model[:3, :3])
            distances.append(squared_distance(pose, covariance, whole.model))
    return np.array(distances)


def _report(name: str, distances: np.ndarray) -> bool:
    given = distances[~np.isnan(distances)]
    inside = np.mean(given <= REGION)
    sizes = f'{np.median(given):.1f} | {given.max():.0f}'
    print(f'| {name} | {len(given)} of {len(distances)} | {inside:.1%} | {sizes} |', flush=True)
    return bool(_LOWEST <= inside <= _HIGHEST)


def main() -> bool:
    print('| Set-up | Poses | Inside | Median distance² | Largest |\n|---|---|---|---|---|')
    found = []
    for seed, (name, setup) in enumerate(SETUPS.items()):
        found.append(pair_distances(setup, _TRIALS, seed))
        _report(name, found[-1])
    met = _report('All pairs', np.concatenate(found))
    outdoors = [setup for setup in SETUPS.values() if not setup.indoors]
    for in_map, swept in product((False, True), repeat=2):
        drives = [drive_distances(outdoors[seed % 3], in_map, swept, seed) for seed in range(_DRIVES)]
        met &= _report(
            f'{"In a map" if in_map else "Odometry"}, {"swept" if swept else "rigid"}', np.concatenate(drives)
        )
    if data := data_folder():  # These have no target: they show the limit.
        for name, voxel, count in ('eth_facade', 0.1, 7), ('nclt', 0.3, 30), ('kitti07', 0.3, 5):
            _report(f'Triangles of {name}', _closure_distances(data / 'scans' / name, voxel, count))
    return met
