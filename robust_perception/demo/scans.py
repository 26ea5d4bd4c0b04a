"""The demo's second part: a simulated LiDAR, sent to the `scan_registration` node."""

import sys

import numpy as np

from robust_perception.demo.clients.sensors import ScanClient
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation
from robust_perception.io.messages.fields import pose_of
from robust_perception.report.contents import Report
from robust_perception.report.picture import save_map_picture
from robust_perception.simulation.town import road_pose, town

_VOXEL = 0.3
_SCANS, _STEP = 60, 1.5
# Halfway, the robot is carried this far and turned, which no tracker can follow.
_CARRIED, _TURNED = 7.0, 2.2


def show(random: np.random.Generator, plot: str) -> int:
    scene, poses = town(random), _drive()
    scans = [scene.scan(pose, random) for pose in poses]
    print(f'starting the node, to send it {_SCANS} scans; the robot is carried off halfway', file=sys.stderr)
    with ScanClient(['-p', f'voxel:={_VOXEL}']) as client:
        client.wait_until_active()
        return _follow(client, scans, [inverse(poses[0]) @ pose for pose in poses], plot)


def _drive() -> list[np.ndarray]:
    turn = make_pose(yaw_rotation(_TURNED))
    distances = _STEP * np.arange(_SCANS)
    before, after = distances[: _SCANS // 2], distances[_SCANS // 2 :] + _CARRIED
    return [road_pose(each) for each in before] + [road_pose(each) @ turn for each in after]


def _follow(client: ScanClient, scans: list[np.ndarray], truths: list[np.ndarray], plot: str) -> int:
    print('scan  solved by  error, m  error, deg  solve, ms')
    found, placed, errors = [], [], []
    searched: dict[str, np.ndarray] = {}
    for index, (scan, truth) in enumerate(zip(scans, truths, strict=True)):
        message, status = client.register(scan, SECOND + index * SECOND // 10), client.status()
        if message is None:
            print(f'{index:4}  {status["message"]}')
            continue
        pose = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        found.append(pose[:3, 3])
        placed.append(transform(pose, scan))
        errors.append(pose_error(pose, truth))
        if status['solved_by'] == 'searched':
            searched.setdefault('found with no guess', pose[:3, 3])
        if index % 10 == 0 or status['solved_by'] == 'searched':
            (distance, angle), milliseconds = errors[-1], 1000 * float(status['seconds'])
            print(f'{index:4}  {status["solved_by"]:9}  {distance:8.3f}  {angle:10.3f}  {milliseconds:9.0f}')
    if not found:
        return 1
    distance, angle = np.max(errors, axis=0)
    print(f'{len(found)} of {len(scans)} scans placed; largest error {distance:.3f} m and {angle:.3f} deg')
    paths = {'published poses': np.array(found), 'truth': np.array(truths)[:, :3, 3]}
    save_map_picture(plot, Report('', True, '', points=np.vstack(placed), paths=paths, stations=searched))
    print(f'picture: {plot}')
    return 0 if len(found) == len(scans) else 1
