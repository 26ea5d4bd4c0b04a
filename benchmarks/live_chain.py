"""A simulated 64-beam LiDAR at 10 Hz, played to all three nodes: do they keep up?"""

import tempfile
import time
from pathlib import Path

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from benchmarks.processes import cpu_seconds, peak_megabytes
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.town import lane_pose, town

_SCANS, _PERIOD, _STEP = 600, SECOND // 10, 0.8
_COLUMNS = 1024, 2048
_LEAST_REGISTERED = 0.99


def main() -> bool:
    print(
        '| Points a scan | Registered | Matched | Loops | Mean error, m | Played in, s | Cores | Peak, MB |'
    )
    print('|---|---|---|---|---|---|---|---|')
    with private_ros():
        return all([_run(columns, seed) for seed, columns in enumerate(_COLUMNS)])  # noqa: C419 - run them all


def _run(columns: int, seed: int) -> bool:
    random = np.random.default_rng(seed)
    scene, poses = town(random), [lane_pose(_STEP * index) for index in range(_SCANS)]
    stamps = (SECOND + _PERIOD * np.arange(_SCANS)).tolist()
    scans = (scene.scan(pose, random, beams=64, columns=columns) for pose in poses)
    with tempfile.TemporaryDirectory() as folder, ChainClient(plan_chain({})) as chain:
        write_drive(Path(folder, 'drive'), stamps, scans)
        odometry = chain.clients['scan_registration'].collect(Odometry, 'scan_registration/odometry', _SCANS)
        chain.wait_until_active()
        chain.clients['place_matching'].node.create_subscription(
            PointCloud2, 'place_matching/map', _ignore, 1, raw=True
        )
        nodes = list({client.process.pid for client in chain.clients.values()})
        began, used = time.monotonic(), np.array([cpu_seconds(each) for each in nodes])
        chain.play(Path(folder, 'drive'))
        seconds, used = time.monotonic() - began, [cpu_seconds(each) for each in nodes] - used
        statuses = chain.settle()
        path_stamps, path = chain.clients['loop_closure'].path()
        megabytes = sum(map(peak_megabytes, nodes))
    truth = dict(zip(stamps, inverse(poses[0]) @ poses, strict=True))
    error = np.mean(
        [pose_error(pose, truth[stamp])[0] for stamp, pose in zip(path_stamps, path, strict=True)]
    )
    places = statuses['place_matching']
    cells = (
        len(scene.scan(poses[0], random, beams=64, columns=columns)),
        f'{len(odometry)} of {_SCANS}',
        f'{places["sightings"]} of {places["chosen_scans"]}',
        statuses['loop_closure']['accepted'],
        f'{error:.2f}',
        f'{seconds:.1f}',
        ' + '.join(f'{each / seconds:.2f}' for each in used),
        f'{megabytes:.0f}',
    )
    print('|', ' | '.join(map(str, cells)), '|', flush=True)
    return len(odometry) >= _LEAST_REGISTERED * _SCANS and places['dropped_scans'] == '0'


def _ignore(message: bytes) -> None:
    """The map is drawn only while someone listens."""
