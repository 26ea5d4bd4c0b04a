"""What is made of the keyframes: the grid, the removal of moving things, and the refined poses."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.data import data_folder
from benchmarks.hunt.scans import read_drive
from benchmarks.real_graphs import aligned_error
from robust_perception.geometry.poses import pose_error, stepped, transform
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.preparation import sensor_voxel
from robust_perception.scans.surface import Surface
from robust_perception.simulation.scene import Scene, box
from robust_perception.simulation.town import road_pose, town
from robust_perception.simulation.warm_up import warm_up_scans
from robust_perception.slam.map.moving_things import stays
from robust_perception.slam.map.occupancy import FREE, OCCUPIED, Grid, occupancy_grid
from robust_perception.slam.map.placed import PlacedScan
from robust_perception.slam.map.refinement import refined_poses

_DRIVES = 'kitti00', 'nclt_rtk', 'livox_building', 'livox_shaken'
_SPACING, _TURN, _SPEED, _LAP = 15, 0.6, 6.0, 220.0
_CAR, _PERSON = (4.3, 1.8, 1.5), (0.5, 0.5, 1.75)
# Beams, and the voxel.
_SENSORS = (64, 0.3), (32, 0.4), (16, 0.5)
# Not those that the thresholds were chosen on.
_SEEDS = 200, 201, 202
_LEAST_GONE, _LEAST_KEPT, _LEAST_FREE = 0.95, 0.98, 0.99


def town_keyframes(
    seed: int, beams: int, voxel: float, length: float = _LAP, traffic: bool = True
) -> tuple[list[PlacedScan], list[np.ndarray]]:
    """At their true poses, and which of their points are mostly on moving things."""
    random = np.random.default_rng(seed)
    scene = town(random)
    # The place along the road, the speed, the offset to the left, and the size. The first car keeps pace.
    movers = [(12.0, _SPEED, 0.0, _CAR)]
    movers += [(random.uniform(0, _LAP), random.uniform(8, 12), -2.5, _CAR) for _ in range(3)]
    movers += [(random.uniform(0, _LAP), -random.uniform(5, 12), 2.5, _CAR) for _ in range(4)]
    for side, way in random.choice([-1, 1], (12, 2)):
        movers.append((random.uniform(0, _LAP), way * random.uniform(1, 1.6), side * 4.2, _PERSON))
    scans, moving = [], []
    for distance in np.arange(0, length, _SPACING * voxel):
        pose, parts = road_pose(distance), []
        for start, speed, left, size in movers:
            at = road_pose(start + speed * distance / _SPEED)
            x, y, _ = at[:3, 3] + left * at[:3, 1]
            parts.append(box((x, y, 0), size, np.arctan2(at[1, 0], at[0, 0])))
        still = scene.scan(pose, random, beams=beams)
        passing = Scene(parts).scan(pose, random, beams=beams) if traffic else np.empty((0, 3))
        points, is_moving = _nearer(still, passing)
        points, cells = downsample(points, voxel)
        scans.append(PlacedScan(points.astype(np.float32), pose))
        moving.append(np.bincount(cells, is_moving) > np.bincount(cells) / 2)
    return scans, moving


def _nearer(still: np.ndarray, passing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first return of each ray among two scans, and whether it is from the second."""
    points = np.vstack([still, passing])
    ranges = np.linalg.norm(points, axis=1)
    pairs = cKDTree(points / ranges[:, None]).query_pairs(1e-6, output_type='ndarray')
    rows = np.delete(np.arange(len(points)), np.where(ranges[pairs[:, 0]] > ranges[pairs[:, 1]], *pairs.T))
    return points[rows], rows >= len(still)


def disturbed(scans: Sequence[PlacedScan], seed: int, metres: float) -> list[PlacedScan]:
    """All but the first, on each axis, and by the turn that moves a point 20 m away as far."""
    steps = np.random.default_rng(seed).normal(0, np.repeat([metres, metres / 20], 3), (len(scans), 6))
    steps[0] = 0
    return [each._replace(pose=stepped(each.pose, step)) for each, step in zip(scans, steps, strict=True)]


def gone_and_kept(masks: Sequence[np.ndarray], moving: Sequence[np.ndarray]) -> tuple[float, float]:
    kept, is_moving = np.concatenate(masks), np.concatenate(moving)
    return float(1 - kept[is_moving].mean()), float(kept[~is_moving].mean())


def cells_at(grid: Grid, places: np.ndarray) -> np.ndarray:
    columns, rows = np.floor((places[:, :2] - grid.origin) / grid.resolution).astype(int).T
    height, width = grid.cells.shape
    return np.pad(grid.cells, 1, constant_values=-1)[rows.clip(-1, height) + 1, columns.clip(-1, width) + 1]


def real_keyframes(data: Path, name: str) -> tuple[list[PlacedScan], np.ndarray, float]:
    """At the reference poses, with the path and the voxel."""
    clouds, poses = read_drive(data, name)
    voxel, scans = sensor_voxel(clouds[0]), list[PlacedScan]()
    for points, pose in zip(clouds, poses, strict=True):
        metres, degrees = pose_error(pose, scans[-1].pose) if scans else (np.inf, 0.0)
        if metres >= _SPACING * voxel or np.radians(degrees) >= _TURN:
            scans.append(PlacedScan(downsample(points, voxel)[0].astype(np.float32), pose))
    return scans, poses[:, :3, 3], voxel


def blur(scans: Sequence[PlacedScan], voxel: float) -> float:
    """The mean distance in metres from a scan's flat patches to the other scans' points, along their normals.

    It takes every scan that overlaps, and not only those that the refinement pairs.
    """
    placed = [transform(scan.pose, scan.points) for scan in scans]
    owners, points = np.repeat(np.arange(len(scans)), [len(each) for each in placed]), np.vstack(placed)
    tree, distances = cKDTree(points), []
    for index, scan in enumerate(scans):
        surface = Surface.from_points(scan.points, voxel)
        rows = surface.reliable_sample(500)
        rows = rows[surface.flat[rows]]
        centres = transform(scan.pose, surface.points[rows] * voxel + surface.origin)
        pairs = cKDTree(centres).sparse_distance_matrix(tree, 1.5 * voxel, output_type='ndarray')
        pairs = pairs[owners[pairs['j']] != index]
        normals = surface.normals[rows[pairs['i']]] @ scan.pose[:3, :3].T
        distances.append(abs(np.sum(normals * (points[pairs['j']] - centres[pairs['i']]), axis=1)))
    return float(np.concatenate(distances).mean())


def refined(scans: Sequence[PlacedScan], voxel: float) -> list[PlacedScan]:
    return [
        PlacedScan(each.points, pose) for each, pose in zip(scans, refined_poses(scans, voxel), strict=True)
    ]


def position_error(scans: Sequence[PlacedScan], truth: Sequence[PlacedScan]) -> float:
    return aligned_error(*(np.array([scan.pose[:3, 3] for scan in each]) for each in (scans, truth)))


def _in_towns() -> bool:
    print('| Beams | Voxel | Seed | Moving, gone | Still, kept | Pose error, mm | Refined | From the truth |')
    print('|---' * 8 + '|')
    met = True
    for beams, voxel in _SENSORS:
        for seed in _SEEDS:
            truth, moving = town_keyframes(seed, beams, voxel)
            scans = disturbed(truth, seed, 0.03)
            gone, kept = gone_and_kept(stays(scans, voxel), moving)
            before, after, harm = (
                1000 * position_error(each, truth)
                for each in (scans, refined(scans, voxel), refined(truth, voxel))
            )
            print(
                f'| {beams} | {voxel} | {seed} | {gone:.2%} | {kept:.1%} '
                f'| {before:.0f} | {after:.1f} | {harm:.1f} |',
                flush=True,
            )
            met &= gone >= _LEAST_GONE and kept >= _LEAST_KEPT and after < before / 3 and harm < 2
    return met


def _on_drives(data: Path) -> bool:
    print(
        '\n| Drive | Path free | By rays alone | Occupied by rays | Removed | Blur, mm | Refined '
        '| ms a keyframe: refine, remove, grid |\n' + '|---' * 8 + '|'
    )
    met = True
    for name in _DRIVES:
        scans, path, voxel = real_keyframes(data, name)
        moments = [time.perf_counter()]
        better = refined(scans, voxel)
        moments.append(time.perf_counter())
        masks = stays(scans, voxel)
        moments.append(time.perf_counter())
        clean = [PlacedScan(scan.points[mask], scan.pose) for scan, mask in zip(scans, masks, strict=True)]
        free = np.mean(cells_at(occupancy_grid(clean, [path], voxel), path) == FREE)
        moments.append(time.perf_counter())
        by_rays = cells_at(occupancy_grid(clean, [], voxel), path)
        occupied, before, after = np.mean(by_rays == OCCUPIED), blur(scans, voxel), blur(better, voxel)
        costs = ', '.join(f'{each:.0f}' for each in 1000 * np.diff(moments) / len(scans))
        print(
            f'| {name} | {free:.1%} | {np.mean(by_rays == FREE):.1%} | {occupied:.1%} '
            f'| {1 - np.concatenate(masks).mean():.1%} | {1000 * before:.1f} | {1000 * after:.1f} '
            f'| {costs} |',
            flush=True,
        )
        met &= bool(min(free, 1 - occupied) >= _LEAST_FREE and after <= before)
    return met


def main() -> bool:
    warm_up_scans()
    met, data = _in_towns(), data_folder()
    return (data is None or _on_drives(data)) and met
